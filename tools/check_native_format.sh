#!/usr/bin/env bash
# Checks the native files with clang-format, but for those listed in .clang-format-ignore.
# With -i, it formats them.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! command -v clang-format > /dev/null; then
  echo "clang-format is missing; on Debian, apt-get install clang-format" >&2
  exit 1
fi
find cuda_kernels benchmarks tests -type f -regex '.*\.\(cu\|cuh\|cpp\|h\)' |
  { grep -vxFf .clang-format-ignore || true; } |
  xargs -r clang-format --Werror "${1:---dry-run}"
