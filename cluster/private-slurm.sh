#!/bin/bash
# A real SLURM of four nodes on this one machine, for tests and trials. It listens on loopback
# only, runs as whoever starts it, and keeps all its files in FOLDER.
#
#   cluster/private-slurm.sh start FOLDER
#   . FOLDER/env                 # from here on, sbatch and squeue mean this cluster
#   cluster/private-slurm.sh stop FOLDER
#
# Each node has 4 CPUs, or NODE_CPUS, however many the machine has.
# On Debian or Ubuntu it needs: apt-get install --no-install-recommends slurm-wlm munge
set -euo pipefail
PATH=$PATH:/usr/sbin:/usr/local/sbin

fail() {
    echo "private-slurm: $*" >&2
    exit 1
}

free_ports() {
    python3 - <<'PYTHON'
import random, socket

# Below the range from which the kernel picks, so that none is taken before SLURM binds it.
found = []
for port in random.sample(range(10_000, 30_000), 200):
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            continue
    found.append(port)
print(*found[:5])
PYTHON
}

configure() {
    local user host ports
    user=$(id -un)
    host=$(hostname -s)
    read -ra ports < <(free_ports)
    cat <<CONF
ClusterName=private
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=${ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$user
SlurmdUser=$user
AuthInfo=socket=$folder/munge.socket,cred_expire=5
MailProg=/bin/true
MpiDefault=none

StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool/%n
SlurmctldPidFile=$folder/controller.pid
SlurmdPidFile=$folder/%n.pid
SlurmctldLogFile=$folder/controller.log
SlurmdLogFile=$folder/%n.log

# Start jobs at once, and end them soon.
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ProctrackType=proctrack/linuxproc
KillWait=15
ReturnToService=2

# The nodes claim more than the machine has: they share it.
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1000
NodeName=DEFAULT CPUs=${NODE_CPUS:-4} RealMemory=16000
NodeName=node1 NodeHostname=$host NodeAddr=127.0.0.1 Port=${ports[1]}
NodeName=node2 NodeHostname=$host NodeAddr=127.0.0.1 Port=${ports[2]}
NodeName=node3 NodeHostname=$host NodeAddr=127.0.0.1 Port=${ports[3]}
NodeName=node4 NodeHostname=$host NodeAddr=127.0.0.1 Port=${ports[4]}

# A job in "urgent" preempts those in "debug". One in "closed" waits for ever.
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
PartitionName=debug Nodes=ALL Default=YES State=UP
PartitionName=urgent Nodes=ALL PriorityTier=2 State=UP
PartitionName=closed Nodes=ALL State=DOWN
CONF
}

eventually() {
    for _ in $(seq 300); do
        "$@" && return
        sleep 0.2
    done
    return 1
}

all_idle() { [ "$(sinfo -h -N -p debug -t idle -o %t 2>/dev/null | grep -cx idle)" = 4 ]; }
no_jobs() { [ -z "$(squeue -h -a -o %i 2>/dev/null)" ]; }

# Whether the process named in a pid file is alive, and still the daemon that wrote the file.
alive() {
    local pid
    pid=$(cat "$1" 2>/dev/null) && [ -n "$pid" ] &&
        ps -o stat=,comm= -p "$pid" | grep -Eq '^[^Z]* (slurmctld|slurmd|munged)$'
}
gone() { ! alive "$1"; }

start() {
    for program in munged mungekey slurmctld slurmd sbatch; do
        command -v $program >/dev/null || fail "$program is not installed."
    done
    [[ $folder =~ ^[A-Za-z0-9_./-]{1,80}$ ]] || fail "choose a short path without spaces."
    gone "$folder/controller.pid" || fail "a cluster already runs in $folder."
    mkdir -p "$folder"/{state,spool/node{1..4}}
    configure >"$SLURM_CONF"
    echo "export SLURM_CONF=$SLURM_CONF" >"$folder/env"
    [ -f "$folder/munge.key" ] || mungekey --create --keyfile="$folder/munge.key"
    trap stop EXIT
    munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
        --pid-file="$folder/munge.pid" --log-file="$folder/munge.log" \
        --seed-file="$folder/munge.seed"
    slurmctld -c
    for node in node{1..4}; do slurmd -N "$node"; done
    eventually all_idle || fail "the nodes did not come up. See $folder/*.log."
    trap - EXIT
}

stop() {
    [ -f "$SLURM_CONF" ] || fail "no cluster in $folder."
    if alive "$folder/controller.pid"; then
        scancel --quiet --user="$(id -u)" || true
        eventually no_jobs || true
    fi
    end_daemons "$folder"/node?.pid "$folder/controller.pid"
    end_daemons "$folder/munge.pid"
}

end_daemons() {
    for file; do gone "$file" || kill "$(<"$file")"; done
    for file; do eventually gone "$file"; done
}

[[ $# = 2 && $1 =~ ^(start|stop)$ ]] || fail "usage: $0 start|stop FOLDER"
folder=$(realpath -m "$2")
export SLURM_CONF=$folder/slurm.conf
"$1"
