#!/bin/sh
# Runs Python for aarch64 under qemu-user, with this project and pytest on its path:
#
#     scripts/arm_under_qemu.sh -m pytest tests/solver/test_reference.py
#
# Needs Debian's qemu-user, and the project's test environment for uv. The first run unpacks
# Debian's Python and the wheels for aarch64 into .venv-arm, and installs nothing in the system.
set -eu

project=$(cd "$(dirname "$0")/.." && pwd)
root=$project/.venv-arm
for tool in qemu-aarch64 apt-get dpkg-deb; do
    command -v "$tool" >/dev/null ||
        { echo "$tool is missing: on Debian, apt-get install qemu-user" >&2; exit 69; }
done

apt_for_arm() {
    apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1 \
        -o Dir::State="$root/apt" -o Dir::State::status="$root/apt/status" \
        -o Dir::Cache="$root/apt" -o APT::Sandbox::User="$(id -un)" "$@" >&2
}

if ! [ "$root/ready" -nt "$project/pyproject.toml" ]; then
    rm -rf "$root"
    mkdir -p "$root/apt/lists/partial" "$root/apt/archives/partial"
    touch "$root/apt/status"
    apt_for_arm update
    apt_for_arm install --yes --download-only --no-install-recommends python3 libstdc++6 libgomp1
    for package in "$root"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
    [ -e "$root/lib" ] || ln -s usr/lib "$root/lib"
    version=$(readlink "$root/usr/bin/python3")
    "${UV:-$project/.venv-test/bin/uv}" pip install --quiet --target "$root/packages" \
        --python-platform aarch64-manylinux_2_28 --python-version "${version#python}" \
        --only-binary :all: --requirements "$project/pyproject.toml" pytest hypothesis casadi >&2
    touch "$root/ready"
fi

# Neoverse N1 has NEON and no SVE, as most Arm laptops do.
PYTHONPATH=$project/kernels:$project/engine:$project/sweeps:$root/packages \
    exec qemu-aarch64 -cpu "${QEMU_CPU:-neoverse-n1}" -L "$root" "$root/usr/bin/python3" "$@"
