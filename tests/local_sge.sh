#!/usr/bin/env bash
# A real Grid Engine of one node, until this script is stopped. Needs root, and Debian's gridengine-master, -exec and -client.
#
#     tests/local_sge.sh FOLDER &
#     FOLDER/inside qstat
#
# Its daemons listen on every interface, so they get a network of their own that has only loopback. FOLDER/inside runs a
# command there. It prints "ready" once it takes jobs. All that it writes is in FOLDER, an sge.yaml for --cluster included.
set -euo pipefail
if [[ ${2:-} != unshared ]]; then
    mkdir -p "${1:?Give a new folder}"
    exec unshare --net --uts --mount "$0" "$(cd "$1" && pwd)" unshared
fi
folder=$1 share=/usr/share/gridengine tools=/usr/lib/gridengine
export SGE_ROOT=$folder/root SGE_CELL=default SGE_QMASTER_PORT=6444 SGE_EXECD_PORT=6445 SGE_ND=1
common=$SGE_ROOT/default/common
mkdir -p "$common" "$folder"/{db,qmaster/job_scripts,execd}
ln -s /var/lib/gridengine/{bin,lib,util,utilbin} "$SGE_ROOT"

# It refuses a host whose address is named localhost.
ip link set lo up
hostname node
echo "127.0.0.1 node localhost" >"$folder/hosts"
mount --bind "$folder/hosts" /etc/hosts
echo node >"$common/act_qmaster"
sed -e "s|^admin_user.*|admin_user none|; s|/var/spool/gridengine/spooldb|$folder/db|; s|/var/spool/gridengine|$folder|" \
    $share/default-bootstrap >"$common/bootstrap"
# No job is a login shell: that would run the user's profile, which may be slow, and keep a lock when the job is killed.
sed -e "s|/var/spool/gridengine|$folder|; s|^\(min_.id\).*|\1 0|; s|^mailer.*|mailer /bin/true|" \
    -e "s|^load_report_time.*|load_report_time 00:00:02|; s|^login_shells.*|login_shells none|" \
    $share/default-configuration >"$folder/global"
{
    $tools/spoolinit berkeleydb libspoolb "$folder/db" init
    $tools/spooldefaults configuration "$folder/global"
    $tools/spooldefaults complexes $share/util/resources/centry
    $tools/spooldefaults usersets $share/util/resources/usersets
    $tools/spooldefaults managers root
} >"$folder/setup.log"

cat >"$folder/inside" <<END
#!/bin/sh
export SGE_ROOT=$SGE_ROOT SGE_CELL=$SGE_CELL SGE_QMASTER_PORT=$SGE_QMASTER_PORT SGE_EXECD_PORT=$SGE_EXECD_PORT
exec $(command -v nsenter) --target $$ --net --uts --mount --wdns="\$PWD" "\$@"
END
chmod +x "$folder/inside"
cat >"$folder/sge.yaml" <<END
kind: sge
memory_limit: 2GiB
jobs: {min: 1, max: 2}
interface: lo
shared_folder: shared
END

daemons=()
stop() {
    qdel -u root >/dev/null 2>&1 || true
    for _ in {1..20}; do [[ -n $(qstat 2>/dev/null) ]] || break; sleep 0.5; done
    { kill -KILL "${daemons[@]}" && wait; } 2>/dev/null || true
}
trap stop EXIT
trap exit INT TERM

$tools/sge_qmaster >"$folder/qmaster.log" 2>&1 &
daemons+=($!)
for _ in {1..60}; do qconf -sh >/dev/null 2>&1 && break; sleep 0.5; done
{
    qconf -as node
    qconf -ssconf | sed -e "s|^\(schedule_interval\).*|\1 0:0:1|; s|^\(job_load_adjustments\).*|\1 NONE|" \
        -e "s|^weight_urgency.*|weight_urgency 0|" >"$folder/scheduler"
    qconf -Msconf "$folder/scheduler"
    printf '%s\n' "pe_name smp" "slots 2" "user_lists NONE" "xuser_lists NONE" "start_proc_args NONE" "stop_proc_args NONE" \
        'allocation_rule $pe_slots' "control_slaves FALSE" "job_is_first_task TRUE" "urgency_slots min" \
        "accounting_summary FALSE" "qsort_args NONE" >"$folder/smp"
    qconf -Ap "$folder/smp"
    # As in a new installation, the queue's shell is csh.
    qconf -sq | sed -e "s|^qname.*|qname normal|; s|^hostlist.*|hostlist node|; s|^slots.*|slots 2|; s|^pe_list.*|pe_list smp|" \
        -e "s|^load_thresholds.*|load_thresholds NONE|; s|^shell .*|shell /bin/csh|" >"$folder/queue"
    qconf -Aq "$folder/queue"
} >>"$folder/setup.log" 2>&1
$tools/sge_execd >"$folder/execd.log" 2>&1 &
daemons+=($!)
for _ in {1..60}; do
    if qstat -f | grep -Eq '^normal@node .* lx-[a-z0-9]+ *$'; then
        echo ready
        wait -n
        break
    fi
    sleep 0.5
done
echo "Grid Engine is not running. The logs in $folder say why." >&2
exit 1
