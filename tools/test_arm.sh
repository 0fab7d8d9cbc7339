#!/usr/bin/env bash
# Cross-compile the extension for 64-bit ARM, and run the native tests under QEMU.
# Debian's ARM packages are unpacked under build/arm, and nothing is installed on the machine.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/arm root=$PWD/build/arm/root pip=$PWD/.venv-demo/bin/pip

for tool in qemu-aarch64 aarch64-linux-gnu-g++ apt-get cmake; do
  command -v $tool >/dev/null || { echo "$tool is missing: install qemu-user, g++-aarch64-linux-gnu and cmake" >&2; exit 2; }
done

if [ ! -e "$work/ready" ]; then
  mkdir -p "$work"/{lists,archives}/partial "$root"
  : > "$work/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
    -o APT::Sandbox::User="$(id -un)" -o Dir::State::Lists="$work/lists" -o Dir::State::status="$work/status"
    -o Dir::Cache="$work" -o Dir::Cache::Archives="$work/archives")
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends -y python3 libpython3-dev libstdc++6
  for package in "$work"/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
  version=$(readlink "$root/usr/bin/python3" | sed s/python//)
  "$pip" install --quiet --target "$work/packages" --python-version "$version" --only-binary :all: \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    nanobind numpy scipy python-flint pyarrow tqdm pandas polars pytest pytest-xdist
  echo "$version" > "$work/ready"
fi

version=$(cat "$work/ready")
cat > "$work/python" <<END
#!/bin/sh
export PYTHONHOME='$root/usr' PYTHONPATH='$work/tree:$work/packages'
exec qemu-aarch64 -L '$root' -0 "\$0" '$root/usr/bin/python$version' "\$@"
END
chmod +x "$work/python"

cmake -S . -B "$work/native" -DCMAKE_BUILD_TYPE=Release -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ \
  -DCMAKE_CXX_FLAGS="-idirafter $root/usr/include" -DCMAKE_STRIP=aarch64-linux-gnu-strip \
  -DPython_EXECUTABLE="$work/python" -DPython_INCLUDE_DIR="$root/usr/include/python$version" \
  -Dnanobind_DIR="$work/packages/nanobind/cmake" > /dev/null
cmake --build "$work/native" --parallel "$(nproc)" > /dev/null

rm -rf "$work/tree" && mkdir "$work/tree"
cp -r gpu_sparse cuda_kernels tests pyproject.toml "$work/tree"
cp "$work"/native/_native*.so "$work/tree/gpu_sparse"
cd "$work/tree"
"$work/python" -c 'import platform, gpu_sparse._native; print(platform.machine())'
exec "$work/python" -m pytest -q -n "$(nproc)" -k "not (emulated or gpu or numpy or dask)" "$@" \
  tests/sketches/test_golden.py tests/columns/test_narrow_keys.py \
  tests/core/backends/test_agreement.py tests/schemes/lean/test_staging.py tests/tabular/test_cases.py
