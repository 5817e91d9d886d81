#!/usr/bin/env bash
# Builds the image. Variables: IMAGE, ENGINE, BASE_IMAGE, SOURCE and BUILD_FLAGS.
set -euo pipefail
source "$(dirname "$0")/engine.sh"

read -ra flags <<<"${BUILD_FLAGS:-}"
"$ENGINE" build --tag "$IMAGE" \
  --build-arg "VERSION=$(cat version)" \
  --build-arg "REVISION=$(git rev-parse HEAD 2>/dev/null || true)" \
  --build-arg "SOURCE=${SOURCE:-}" \
  ${BASE_IMAGE:+--build-arg "BASE_IMAGE=$BASE_IMAGE"} ${flags[@]+"${flags[@]}"} .
