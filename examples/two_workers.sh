#!/usr/bin/env bash
# Runs a command as two workers on this machine:  bash examples/two_workers.sh python examples/distributed.py
# Workers listen on every interface, so they get a network namespace that has only loopback (Linux).
set -euo pipefail
if [ -z "${INSIDE_NAMESPACE:-}" ]; then
  exec env -u http_proxy -u https_proxy -u HTTP_PROXY -u HTTPS_PROXY -u all_proxy -u ALL_PROXY \
    INSIDE_NAMESPACE=1 unshare -rn bash "$0" "$@"
fi
ip link set lo up
trap 'kill -9 $(jobs -p) 2>/dev/null || true' EXIT
for index in 0 1; do
  WORKER=$index TF_CONFIG='{"cluster": {"worker": ["127.0.0.1:23456", "127.0.0.1:23457"]},
                            "task": {"type": "worker", "index": '$index'}}' "$@" &
done
# When one worker dies, the other would wait for it: stop both, and let the caller start them again.
wait -n
wait -n
