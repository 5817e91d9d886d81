#!/usr/bin/env bash
# Runs a command in an unpacked image, confined as test.sh confines it under Docker.
# Usage, as root in new mount and network namespaces: confine.sh ROOT WORK USER [NAME=VALUE]... COMMAND...
set -euo pipefail
root=$1 work=$2 user=$3
shift 3

mkdir -p "$root"/{data,out,host}
mount --bind "$root" "$root"
mount --rbind /proc "$root/proc"
mount --rbind /dev "$root/dev"
mount -t tmpfs -o noexec tmpfs "$root/dev/shm"
mount --bind "$work/out" "$root/out"
mount --bind -o ro "$work/data" "$root/data"
mount --bind -o ro "$work/host" "$root/host"

# No engine makes a cgroup here, so a file of the same name and form states the memory limit.
mount -t tmpfs tmpfs "$root/sys"
mkdir -p "$root/sys/fs/cgroup/memory"
echo $((MEMORY_MB << 20)) | tee "$root/sys/fs/cgroup/"{memory.max,memory/memory.limit_in_bytes} >/dev/null

mount -o remount,bind,ro "$root"
first_cpu=$(sed -n 's/^Cpus_allowed_list:\s*\([0-9]*\).*/\1/p' /proc/self/status)
exec taskset --cpu-list "$first_cpu" chroot --userspec="$user:$user" "$root" /usr/bin/env -i "$@"
