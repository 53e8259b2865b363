#!/bin/sh
# Runs a command beside a one-node SLURM cluster of its own, then stops that cluster:
#
#     scripts/slurm_on_loopback.sh python -m pytest -m slow tests/runs/test_slurm.py
#
# Needs root, and Debian's slurm-wlm, munge and iproute2. SLURM's daemons cannot all be told which
# address to listen on, so they run in a network namespace that has only a loopback interface.
set -eu

if [ "${1:-}" != --inside ]; then
    for tool in munged slurmctld slurmd sbatch ip unshare; do
        command -v "$tool" >/dev/null ||
            { echo "$tool is missing: apt-get install slurm-wlm munge iproute2" >&2; exit 69; }
    done
    exec unshare --net "$0" --inside "$@"
fi
shift

ip link set lo up
# Without an address besides 127.0.0.1, glibc tells SLURM that the machine has no IPv4.
ip address add 127.0.0.2/8 dev lo

home=$(mktemp -d)
daemons=
stop() {
    scancel --user "$(id -un)" 2>/dev/null || true
    for _ in $(seq 20); do [ -z "$(squeue -h 2>/dev/null)" ] && break; sleep 0.5; done
    # shellcheck disable=SC2086
    kill $daemons 2>/dev/null || true
    wait
    rm -rf "$home"
}
export SLURM_CONF="$home/slurm.conf"
trap stop EXIT
trap 'exit 1' INT TERM

chmod 755 "$home"
mkdir "$home/state" "$home/spool"
cat >"$SLURM_CONF" <<CONF
ClusterName=loopback
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=$(id -un)
AuthType=auth/munge
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=main Nodes=node Default=YES MaxTime=INFINITE State=UP
CONF
echo "CgroupPlugin=cgroup/v1" >"$home/cgroup.conf"

(umask 077 && head -c 128 /dev/urandom >"$home/munge.key")
munged --foreground --key-file="$home/munge.key" --socket="$home/munge.socket" \
    --pid-file="$home/munge.pid" --seed-file="$home/munge.seed" >"$home/munged.log" 2>&1 &
daemons=$!
for _ in $(seq 50); do [ -S "$home/munge.socket" ] && break; sleep 0.1; done
slurmctld -D >"$home/slurmctld.log" 2>&1 &
daemons="$! $daemons"
slurmd -D -N node >"$home/slurmd.log" 2>&1 &
daemons="$! $daemons"

is_idle() { [ "$(timeout 2 sinfo -h -o %t 2>/dev/null)" = idle ]; }
for _ in $(seq 15); do is_idle && break; sleep 1; done
is_idle || { echo "SLURM did not start:" >&2; tail -n 20 "$home"/*.log >&2; exit 1; }
"$@"
