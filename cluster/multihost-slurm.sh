#!/bin/bash
# A real SLURM whose login node and three compute nodes are separate hosts, on this one machine.
# It is for tests and the soak, and needs root and Debian's slurm-wlm, munge and iproute2.
#
#   cluster/multihost-slurm.sh start FOLDER
#   cluster/multihost-slurm.sh on FOLDER HOST COMMAND...    HOST is login, n1, n2 or n3
#   cluster/multihost-slurm.sh unplug FOLDER HOST           and `plug`, to connect it again
#   cluster/multihost-slurm.sh stop FOLDER
#
# A host is a network, host name and mount namespace. It has its own address and boot id, and its
# own small disk at FOLDER/scratch. As on Debian, it finds its own name at 127.0.1.1. The hosts meet
# on a bridge in a further namespace, and have no route beyond it, so no packet leaves them.
# Process ids, file locks and all other files are the machine's, also for a host that is unplugged.
set -euo pipefail
PATH=$PATH:/usr/sbin:/usr/local/sbin

declare -A ADDRESS=([login]=10.15.0.1 [n1]=10.15.0.11 [n2]=10.15.0.12 [n3]=10.15.0.13)
NODES=(n1 n2 n3)

fail() {
    echo "multihost-slurm: $*" >&2
    exit 1
}

# A host lasts as long as its anchor, a process that sleeps in its namespaces.
anchor() { cut -d' ' -f1 "$folder/hosts/$1/anchor"; }
inside() { nsenter --target "$(anchor "$1")" --net --uts --mount --wd="$PWD" -- "${@:2}"; }

make_namespaces() {
    mkdir -p "$folder/hosts/$1"
    setsid --fork unshare --net --uts --mount --propagation private sh -c \
        'echo $$ "$(readlink /proc/$$/ns/net)" >"$0.new" && mv "$0.new" "$0" && exec sleep infinity' \
        "$folder/hosts/$1/anchor" </dev/null &>/dev/null
    eventually test -s "$folder/hosts/$1/anchor" || fail "cannot make namespaces. Are you root?"
}

make_host() {
    local host=$1 own=$folder/hosts/$1 other
    make_namespaces "$host"
    {
        printf '127.0.0.1 localhost\n127.0.1.1 %s\n' "$host"
        for other in "${!ADDRESS[@]}"; do
            [ "$other" = "$host" ] || echo "${ADDRESS[$other]} $other"
        done
    } >"$own/names"
    cat /proc/sys/kernel/random/uuid >"$own/boot_id"
    inside switch ip link add "to-$host" master lan up type veth \
        peer name eth0 netns "$(anchor "$host")"
    inside "$host" bash -e <<SETUP
hostname $host
ip -batch - <<< $'link set lo up\nlink set eth0 up\naddress add ${ADDRESS[$host]}/24 dev eth0'
mount --bind $own/names /etc/hosts
mount --bind /dev/null /etc/resolv.conf
mount --bind $own/boot_id /proc/sys/kernel/random/boot_id
mount -t tmpfs -o size=32m scratch $folder/scratch
SETUP
}

configure() {
    cat <<CONF
ClusterName=multihost
SlurmctldHost=login(${ADDRESS[login]})
SlurmUser=root
AuthInfo=socket=$folder/munge.socket,cred_expire=5
MailProg=/bin/true
MpiDefault=none

StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/hosts/%n/spool
SlurmctldPidFile=$folder/controller.pid
SlurmdPidFile=$folder/hosts/%n/slurmd.pid
SlurmctldLogFile=$folder/controller.log
SlurmdLogFile=$folder/hosts/%n/slurmd.log

# Start jobs at once, end them soon, and soon miss a node.
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ProctrackType=proctrack/linuxproc
KillWait=15
SlurmdTimeout=20
ReturnToService=2

SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1000
PartitionName=debug Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
CONF
    for node in "${NODES[@]}"; do
        echo "NodeName=$node NodeAddr=${ADDRESS[$node]} CPUs=2 RealMemory=8000"
    done
}

eventually() {
    for _ in $(seq 600); do
        "$@" && return
        sleep 0.1
    done
    return 1
}

all_idle() { [ "$(inside login sinfo -h -p debug -t idle -o %D 2>/dev/null)" = ${#NODES[@]} ]; }

start() {
    [[ $folder =~ ^[A-Za-z0-9_./-]{1,80}$ ]] || fail "choose a short path without spaces."
    [ ! -e "$folder/hosts" ] || fail "$folder has held a cluster. Choose a new folder."
    mkdir -p "$folder"/{state,scratch}
    trap stop EXIT
    make_namespaces switch
    inside switch ip link add lan up type bridge
    for host in "${!ADDRESS[@]}"; do make_host "$host"; done
    configure >"$SLURM_CONF"
    mungekey --create --keyfile="$folder/munge.key"
    inside login munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
        --pid-file="$folder/munge.pid" --log-file="$folder/munge.log" \
        --seed-file="$folder/munge.seed"
    inside login slurmctld -c
    for node in "${NODES[@]}"; do inside "$node" slurmd; done
    eventually all_idle || fail "the nodes did not come up. See $folder/controller.log."
    trap - EXIT
}

# The processes of a host, unless its anchor has gone and the namespace's number may be another's.
processes() {
    local pid namespace
    read -r pid namespace <"$1"
    [ "$(readlink "/proc/$pid/ns/net")" = "$namespace" ] || return 0
    find /proc/[0-9]*/ns/net -maxdepth 0 -printf '%l %h\n' 2>/dev/null |
        awk -F '[ /]+' "\$1 == \"$namespace\" && \$3 != $pid { print \$3 }" || true
}

emptied() {
    processes "$1" | xargs -r kill -KILL 2>/dev/null || true
    [ -z "$(processes "$1")" ]
}

stop() {
    local file pid namespace
    for file in "$folder"/hosts/*/anchor; do
        [ -f "$file" ] || continue
        eventually emptied "$file" || true
        read -r pid namespace <"$file"
        [ "$(readlink "/proc/$pid/ns/net")" != "$namespace" ] || kill -KILL "$pid"
        rm "$file"
    done
}

[ $# -ge 2 ] || fail "usage: $0 start|stop|on|unplug|plug FOLDER [HOST [COMMAND...]]"
folder=$(realpath -m "$2")
export SLURM_CONF=$folder/slurm.conf
case $1 in
start | stop) "$1" ;;
on) exec nsenter --target "$(anchor "$3")" --net --uts --mount --wd="$PWD" -- "${@:4}" ;;
unplug) inside switch ip link set "to-$3" nomaster ;;
plug) inside switch ip link set "to-$3" master lan ;;
*) fail "no action $1." ;;
esac
