# Sourced by build.sh and test.sh: the image's name, and the first container tool that works.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
IMAGE=${IMAGE:-fusion-app}

if [[ -z ${ENGINE:-} ]]; then
  for tool in docker podman buildah; do
    if "$tool" info >/dev/null 2>&1; then
      ENGINE=$tool
      break
    fi
  done
fi
if [[ -z ${ENGINE:-} ]]; then
  echo "error: none of docker, podman and buildah works here. Install one, or start Docker." >&2
  exit 1
fi
