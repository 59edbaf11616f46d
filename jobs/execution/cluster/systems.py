"""The commands of Slurm, PBS, SGE and LSF: submitting a job, listing the user's jobs, and cancelling them."""

import os
import re
import secrets
import shlex
import string
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

import psutil

# LSF's commands wait for ever for a server that is down.
_ANSWER_SECONDS = 60
# The user's own filters could hide our jobs; and a submission has to give one job, and return at once.
_UNWANTED = "SQUEUE_", "SCANCEL_", "SBATCH_ARRAY_INX", "SBATCH_WAIT"


class CommandError(Exception):
    """What a command said as it failed."""


class Listed(NamedTuple):
    state: Literal["waiting", "running", "ended"]
    reason: str = ""  # why it waits, or why it ended
    is_ours: bool = False  # by its name


class System:
    """A job is known by its number, as text."""

    submit_command: ClassVar[str]
    cancel_command: ClassVar[str]
    number_variable: ClassVar[str]  # tells a job its number
    _submitted: ClassVar[str]  # finds the number in what the submitting command says
    _row: ClassVar[str]  # finds the number and the state in a line of the listing

    def __init__(self) -> None:
        self._user = psutil.Process().username()
        # Of this run's jobs, and short enough for every listing. It finds one whose submission seemed to fail.
        self.job_name = "nc-" + "".join(secrets.choice(string.ascii_lowercase) for _ in range(6))

    def submit(self, script: Path) -> str:
        answer = self._send(script)
        if not (found := re.search(self._submitted, answer, re.MULTILINE)):
            raise CommandError(f"`{self.submit_command}` gave no job's number: {answer.strip() or 'it said nothing'}")
        self._remember(found)
        return found["number"]

    def listing(self) -> dict[str, Listed]:
        rows = ((line, re.match(self._row, line)) for line in self._list().splitlines())
        return {row["number"]: self._read(row)._replace(is_ours=self.job_name in line) for line, row in rows if row}

    def cancel(self, numbers: Sequence[str]) -> None:
        """Only a listing tells if it worked: the commands also fail on a job that has just ended."""
        with suppress(CommandError):
            _run(self.cancel_command, *self._to_cancel(numbers))

    def _send(self, script: Path) -> str:
        return _run(self.submit_command, str(script))

    def _remember(self, submitted: re.Match[str]) -> None:
        """Keep where a job went."""

    def _list(self) -> str:
        return _run("qstat", "-u", self._user)

    def _read(self, row: re.Match[str]) -> Listed:
        raise NotImplementedError

    def _to_cancel(self, numbers: Sequence[str]) -> Sequence[str]:
        return numbers


class Slurm(System):
    submit_command, cancel_command, number_variable = "sbatch", "scancel", "SLURM_JOB_ID"
    _submitted = r"^(?:Submitted batch job )?(?P<number>\d+)(?:(?:;| on cluster )(?P<cluster>\S+))?$"
    _row = r"(?P<number>\d+) (?P<state>\S+) (?P<reason>[^|]*)"
    _WAITING = "PENDING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"
    _ENDED = "BOOT_FAIL", "CANCELLED", "DEADLINE", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"
    _clusters: frozenset[str] = frozenset()

    def _send(self, script: Path) -> str:
        # `SBATCH_ACCOUNT` and its like override a script's directives, and only the command line overrides them.
        directives = re.findall(r"(?m)^#SBATCH (.*)", script.read_text())
        try:
            options = [word for directive in directives for word in shlex.split(directive, comments=True)]
        except ValueError as error:
            raise CommandError(f"One of the `directives` cannot be read: {error}.") from None
        return _run(self.submit_command, *options, str(script))

    def _remember(self, submitted: re.Match[str]) -> None:
        self._clusters |= {submitted["cluster"]} - {None}

    def _where(self) -> list[str]:
        return [f"--clusters={','.join(sorted(self._clusters))}"] if self._clusters else []

    def _list(self) -> str:
        options = "--all", "--noheader", "--states=all", "--format=%i %T %r|%j", f"--user={self._user}"
        return _run("squeue", *options, *self._where())

    def _read(self, row: re.Match[str]) -> Listed:
        if (state := row["state"]) in self._WAITING:
            return Listed("waiting", "" if row["reason"] == "None" else row["reason"])
        if state in self._ENDED:
            return Listed("ended", state)
        return Listed("ended" if state in ("COMPLETED", "FAILED") else "running")

    def _to_cancel(self, numbers: Sequence[str]) -> Sequence[str]:
        return [*self._where(), *numbers]


class Pbs(System):
    submit_command, cancel_command, number_variable = "qsub", "qdel", "PBS_JOBID"
    _submitted = r"^(?P<number>\d+)(?P<server>\.\S+)?$"
    _row = r"(?P<number>\d+)\S* .* (?P<state>[A-Z]) +\S+ *$"
    _server = ""

    def _remember(self, submitted: re.Match[str]) -> None:
        self._server = submitted["server"] or ""

    def _read(self, row: re.Match[str]) -> Listed:
        if (state := row["state"]) in "QHWTM":
            return Listed("waiting", "held" if state == "H" else "")
        return Listed("ended" if state in "CF" else "running")

    def _to_cancel(self, numbers: Sequence[str]) -> Sequence[str]:
        return [number + self._server for number in numbers]


class Sge(System):
    submit_command, cancel_command, number_variable = "qsub", "qdel", "JOB_ID"
    _submitted = r"^(?:Your job )?(?P<number>\d+)(?: \(.*)?$"
    _row = r" *(?P<number>\d+) +\S+ +\S+ +\S+ +(?P<state>\S+)"

    def _read(self, row: re.Match[str]) -> Listed:
        if "E" in (state := row["state"]):
            # It stays in the queue, and never runs.
            return Listed("ended", self._error_of(row["number"]) if self.job_name in row.string else "")
        if "q" in state and "d" not in state:
            return Listed("waiting", "held" if "h" in state else "")
        return Listed("running")

    def _error_of(self, number: str) -> str:
        with suppress(CommandError):
            if found := re.search(r"(?m)^error reason +\d+: *(.*)", _run("qstat", "-j", number)):
                return found[1]
        return "in an error state"

    def memory_resource(self) -> str:
        """Univa's and Altair's Grid Engine have `m_mem_free`. The others reject a job that asks for it."""
        with suppress(CommandError):
            if re.search(r"(?m)^m_mem_free\s", _run("qconf", "-sc")):
                return "m_mem_free"
        return "mem_free"


class Lsf(System):
    submit_command, cancel_command, number_variable = "bsub", "bkill", "LSB_JOBID"
    _submitted = r"^Job <(?P<number>\d+)> is submitted"
    _row = r"(?P<number>\d+) +\S+ +(?P<state>\S+)"

    def _send(self, script: Path) -> str:
        # It reads directives only from its standard input.
        return _run(self.submit_command, given=script.read_bytes())

    def _list(self) -> str:
        try:
            return _run("bjobs", "-w")
        except CommandError as error:
            if "No unfinished job found" not in str(error):
                raise
            return ""

    def _read(self, row: re.Match[str]) -> Listed:
        if (state := row["state"]) in ("PEND", "PSUSP", "WAIT", "PROV"):
            return Listed("waiting", "held" if state == "PSUSP" else "")
        return Listed("ended" if state in ("DONE", "EXIT", "ZOMBI") else "running")


SYSTEMS: dict[str, type[System]] = {"slurm": Slurm, "pbs": Pbs, "sge": Sge, "lsf": Lsf}


def _run(*command: str, given: bytes = b"") -> str:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_UNWANTED)}
    try:
        # Out of the reach of Ctrl-C, or a job could be submitted whose number we never learn.
        done = subprocess.run(
            command, input=given, capture_output=True, timeout=_ANSWER_SECONDS, env=environment, start_new_session=True
        )
    except subprocess.TimeoutExpired as error:
        said = (error.stderr or b"").decode(errors="replace").strip().rpartition("\n")[2]
        raise CommandError(f"`{command[0]}` did not answer in {_ANSWER_SECONDS} s. {said}".strip()) from None
    except OSError as error:
        raise CommandError(f"`{command[0]}` cannot be run: {error.strerror}.") from None
    out, errors = (each.decode(errors="replace") for each in (done.stdout, done.stderr))
    if done.returncode:
        raise CommandError(f"{errors}{out}".strip() or f"`{command[0]}` exited with status {done.returncode}.")
    return out
