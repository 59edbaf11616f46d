#!/usr/bin/env bash
# A real Slurm of one node, on loopback, until this script is stopped. Needs root, and Debian's slurm-wlm and munge.
#
#     tests/local_slurm.sh FOLDER &
#     export SLURM_CONF=FOLDER/slurm.conf
#
# It prints "ready" once it takes jobs. All that it writes is in FOLDER, a slurm.yaml for --cluster included.
set -euo pipefail
mkdir -p "${1:?Give a new folder}"/{state,spool}
folder=$(cd "$1" && pwd)
export SLURM_CONF=$folder/slurm.conf
# nproc would follow OMP_NUM_THREADS.
cores=$(getconf _NPROCESSORS_ONLN)
read -r controller_port node_port < <(python3 -c '
import socket
print(*(each.getsockname()[1] for each in [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]))')

cat >"$SLURM_CONF" <<END
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
AuthInfo=socket=$folder/munge.socket
SlurmUser=root
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$cores RealMemory=$(awk '/MemTotal/ {print int($2 / 1024)}' /proc/meminfo)
PartitionName=normal Nodes=localhost Default=YES State=UP
END
cat >"$folder/slurm.yaml" <<END
kind: slurm
memory_limit: 2GiB
jobs: {min: 1, max: $cores}
interface: lo
shared_folder: shared
END

daemons=()
stop() {
    scancel --partition normal 2>/dev/null || true
    for _ in {1..20}; do [[ -n $(squeue --noheader 2>/dev/null) ]] || break; sleep 0.5; done
    kill "${daemons[@]}" 2>/dev/null || true
    wait
}
trap stop EXIT
trap exit INT TERM

(umask 077 && head --bytes 128 /dev/urandom >"$folder/munge.key")
munged --foreground --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
    --pid-file "$folder/munged.pid" --seed-file "$folder/munged.seed" 2>"$folder/munged.log" &
daemons+=($!)
for _ in {1..50}; do [[ -S $folder/munge.socket ]] && break; sleep 0.1; done

# The daemons listen at the address of the host's name, so they are given a host that is named localhost.
for daemon in slurmctld slurmd; do
    unshare --uts sh -c "hostname localhost && exec $daemon -D" >"$folder/$daemon.log" 2>&1 &
    daemons+=($!)
done
for _ in {1..60}; do
    if [[ $(sinfo --noheader --format %t 2>/dev/null) == idle ]]; then
        echo ready
        wait -n
        break
    fi
    sleep 0.5
done
echo "Slurm is not running. The logs in $folder say why." >&2
exit 1
