#!/usr/bin/env bash
# Start a one-node SLURM on loopback, run a command against it, and stop it again:
#     tests/slurm.sh ./run pytest -m slurm
# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. SLURM listens on
# every interface, so it gets a network namespace that has only loopback.
set -euo pipefail

if [ -z "${ENKFPAPER_SLURM_ISOLATED:-}" ]; then
    ENKFPAPER_SLURM_ISOLATED=1 exec unshare --net --mount "$0" "$@"
fi
ip link set lo up
# With no address but 127.0.0.1, getaddrinfo finds IPv4 unconfigured, and SLURM cannot resolve it.
ip address add 127.0.0.2/8 dev lo

state=$(mktemp -d)
daemons=()
stop() {
    scancel --user "$(id -un)" 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$state"
}
trap stop EXIT

mkdir "$state/controller" "$state/node" "$state/etc"
# Seen only by these processes. SLURM_CONF would not reach the plugin's job steps.
mount --bind "$state/etc" /etc/slurm
cat >/etc/slurm/slurm.conf <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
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
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=43200
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=main Nodes=node Default=YES State=UP
CONF

head -c 128 /dev/urandom >"$state/munge.key"
chmod 400 "$state/munge.key"
munged --foreground --force --key-file="$state/munge.key" --socket="$state/munge.socket" \
    --pid-file="$state/munge.pid" --seed-file="$state/munge.seed" >"$state/munge.log" 2>&1 &
daemons+=($!)
for _ in $(seq 50); do [ -S "$state/munge.socket" ] || sleep 0.1; done
slurmctld -D >"$state/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D -N node >"$state/slurmd.log" 2>&1 &
daemons+=($!)

for _ in $(seq 30); do
    if [ "$(timeout 5 sinfo --noheader --format=%t 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 1
done
echo "SLURM did not start:" >&2
tail "$state"/*.log >&2
exit 1
