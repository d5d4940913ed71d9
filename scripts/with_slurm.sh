#!/usr/bin/env bash
# Run a command beside a real one-node Slurm: scripts/with_slurm.sh COMMAND...
# Needs root. The daemons live in private network and mount namespaces, so nothing listens outside.
set -euo pipefail

if [ "${1:-}" != --inside ]; then
    exec unshare --net --mount --uts "$0" --inside "$@"
fi
shift

state=$(mktemp -d)
chmod 755 "$state"
daemons=()
finish() {
    status=$?
    [ "$status" = 0 ] || tail -n 15 "$state"/*.log >&2 || true
    timeout 5 scancel --user="$(id -un)" 2> /dev/null || true
    kill "${daemons[@]}" 2> /dev/null || true
    wait
    rm -rf "$state"
}
trap finish EXIT

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # with 127.0.0.1 alone, Slurm resolves no address

mkdir "$state/etc" "$state/controller" "$state/node"
cat > "$state/etc/slurm.conf" <<CONF
ClusterName=naipsd
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=43200
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=general Nodes=localhost Default=YES State=UP
PartitionName=physics Nodes=localhost State=UP
CONF
# Snakemake's job steps lose SLURM_CONF, so the file has to be where Slurm looks by default.
mount --bind "$state/etc" /etc/slurm

(umask 077 && head -c 1024 /dev/urandom > "$state/munge.key")
munged --foreground --force --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munged.pid" --seed-file="$state/munge.seed" > "$state/munged.log" 2>&1 &
daemons+=($!)

wait_for() {
    for _ in $(seq 120); do
        "$@" && return
        sleep 0.5
    done
    echo "Slurm did not start" >&2
    return 1
}
node_is_idle() { [ "$(sinfo --noheader --partition=general --format=%T 2> /dev/null)" = idle ]; }

wait_for test -S "$state/munge.socket"
slurmctld -D > "$state/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D -N localhost > "$state/slurmd.log" 2>&1 &
daemons+=($!)
wait_for node_is_idle

"$@"
