#!/usr/bin/env bash
# Runs every model in the image with no network, an unknown user, no home, a read-only root
# (/tmp too), a read-only data set, one CPU, limited memory, and a host's Python settings.
# Variables: IMAGE, ENGINE and MODELS.
set -euo pipefail
source "$(dirname "$0")/engine.sh"
if [[ $ENGINE == buildah && $EUID != 0 ]]; then
  exec buildah unshare container/test.sh
fi

USER_ID=54321
export MEMORY_MB=3000
work=$(mktemp -d)
mkdir -m 777 "$work"/{data,out}
mkdir -m 755 "$work/host"
echo 'raise SystemExit("The host settings leaked in.")' |
  tee "$work/host/"{numpy,sitecustomize,usercustomize}.py >/dev/null
install -m 644 container/simulate.py "$work/host"
chmod -R a+rX "$work"
variables=(HOME=/nonexistent PYTHONPATH=/host PYTHONUSERBASE=/host NUMBA_DEBUG_CACHE=1)

# confined COMMAND... runs a command in the image, and configured FIELD prints its settings.
if [[ $ENGINE == buildah ]]; then
  container=$(buildah from --pull-never "$IMAGE")
  root=$(buildah mount "$container")
  configured() { buildah inspect --type image --format "${1//.Config/.OCIv1.Config}" "$IMAGE"; }
  read -ra own_variables <<<"$(configured '{{range .Config.Env}}{{.}} {{end}}')"
  confined() {
    unshare --mount --net container/confine.sh "$root" "$work" $USER_ID \
      "${own_variables[@]}" "${variables[@]}" "$@"
  }
else
  configured() { "$ENGINE" image inspect --format "$1" "$IMAGE"; }
  confined() {
    "$ENGINE" run --rm --network none --read-only --user $USER_ID:$USER_ID \
      --cpus 1 --memory ${MEMORY_MB}m "${variables[@]/#/--env=}" \
      -v "$work/data:/data:ro,z" -v "$work/host:/host:ro,z" -v "$work/out:/out:z" \
      --entrypoint "$1" "$IMAGE" "${@:2}"
  }
fi

clean_up() {
  # Only their owner may remove the outputs.
  for _ in out data; do
    confined find /out -mindepth 1 -delete || true
    swap_folders
  done
  [[ -z ${container:-} ]] || buildah rm "$container" >/dev/null
  rm -rf "$work"
}
swap_folders() { mv "$work/out" "$work/x" && mv "$work/data" "$work/out" && mv "$work/x" "$work/data"; }
trap clean_up EXIT

passed=0
check() {
  local claim=$1
  shift
  "$@" || { echo "FAILED: $claim" >&2 && exit 1; }
  echo "ok: $claim"
  passed=$((passed + 1))
}
prints() { [[ $("${@:2}") == $1 ]]; }
fails() { ! "$@" >/dev/null 2>&1; }

read -ra app <<<"$(configured '{{range .Config.Entrypoint}}{{.}} {{end}}')"
version=$(cat version)
megabytes=$(confined sh -c 'du -smx / 2>/dev/null | cut -f1')
check "it takes $megabytes MiB, under 1 GB" test "$megabytes" -lt 950
check "it has no compiler" fails confined sh -c 'command -v cc || command -v gcc || command -v clang'
check "it is labelled" prints "$version" \
  configured '{{index .Config.Labels "org.opencontainers.image.version"}}'
check "the data set is read-only" fails confined touch /data/probe
check "the host's settings would break a plain Python" fails confined python -c "import numpy"
check "the entry point ignores them" prints "fusion-app $version" confined "${app[@]}" --version
check "so does fusion-tools" prints "fusion-app $version" confined fusion-tools --version
check "it keeps to one CPU and $MEMORY_MB MB" prints "*n_threads=1, mem_mb=$MEMORY_MB,*" \
  confined python -I -c "from fusion_app.compute.resources import Resources; print(Resources())"

models=$(confined python -I /host/simulate.py /out ${MODELS:-} | grep -v '^\[cache\]')
swap_folders

analyse() {
  confined "${app[@]}" "/data/$1/bids" "/out/$1" group --spec "/data/$1/spec.json" --quiet \
    >"$work/$1.log" 2>&1 || { cat "$work/$1.log" && return 1; }
  # Warnings of the app's own are results. A library's, or a kernel compiled anew, is a fault.
  ! grep -E 'Warning:|Matplotlib|Traceback|\[cache\] data saved' "$work/$1.log" &&
    test -s "$work/out/$1/group/"*_report.html
}
for model in $models; do
  check "$model writes its report" analyse "$model"
done
if [[ $models == *linked-ica* ]]; then
  check "the prebuilt kernels were loaded" grep -q '\[cache\] data loaded' "$work/linked-ica.log"
fi
echo "$passed passed, 0 failed"
