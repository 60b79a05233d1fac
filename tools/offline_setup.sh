# shellcheck shell=bash
# Installs gpuice from this bundle, without a network and without root. In the project's folder:
#
#     . offline/setup.sh
#
# It is sourced, so that this shell then finds `gpuice` and the packages. PYTHON names the node's
# Python, and GPUICE_NODE the folder to install in. A second time it builds only what has changed.

_gpuice_setup() {
    local bundle made_for kind python=${PYTHON:-python3} version site pip wheel
    bundle=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd) || return
    if [ ! -f pyproject.toml ] || [ ! -d gpuice ]; then
        echo "error: source this in gpuice's own folder, which holds pyproject.toml" >&2
        return 1
    fi
    read -r made_for kind <"$bundle/made-for" || return
    version=$("$python" -c 'import sys; print(*sys.version_info[:2], sep=".")') || return
    if [ "$version" != "$made_for" ]; then
        echo "error: the bundle is for Python $made_for, and $python is $version; set PYTHON" >&2
        return 1
    fi

    # Named after the wheels, so that another bundle never meets what this one has installed.
    site=$(cd "$bundle/wheels" && echo "$made_for" "$kind" ./* | cksum) || return
    site=${GPUICE_NODE:-${XDG_CACHE_HOME:-$HOME/.cache}/gpuice-node}/${site%% *}
    mkdir -p "$site" && site=$(cd "$site" && pwd) || return
    local for_wheels=() for_gpuice=() wheels=()
    if [ "$kind" = complete ]; then
        # CuPy looks for CUDA's wheels in an environment's own folder, and not along PYTHONPATH.
        [ -x "$site/bin/python" ] || "$python" -m venv --without-pip "$site" || return
        python=$site/bin/python
        export PATH=$site/bin:$PATH
    else
        # The node's Python may itself be an environment, whose packages a new one would not see.
        for_wheels=(--target "$site/packages") for_gpuice=(--target "$site/gpuice" --upgrade)
        export PYTHONPATH=$site/gpuice:$site/packages${PYTHONPATH:+:$PYTHONPATH}
        export PATH=$site/gpuice/bin:$site/packages/bin:$PATH
    fi

    pip=("$python" -m pip)
    for wheel in "$bundle"/wheels/*.whl; do
        [ -f "$wheel" ] && wheels+=("$wheel")
        [[ ${wheel##*/} = pip-* ]] && pip=("$python" "$wheel/pip")
    done
    pip+=(--isolated --disable-pip-version-check --no-cache-dir install)
    pip+=(--quiet --no-index --no-deps)
    if [ ! -f "$site/installed" ] && [ ${#wheels[@]} -gt 0 ]; then
        "${pip[@]}" --no-compile --upgrade "${for_wheels[@]}" "${wheels[@]}" || return
        touch "$site/installed"
    fi
    "${pip[@]}" --no-build-isolation --config-settings=build-dir="$site/build" \
        "${for_gpuice[@]}" . || return
    "$python" -c 'import _gpuice_kernels' 2>/dev/null ||
        echo "warning: there is no cpu backend; it needs a C++ compiler and Python's headers" >&2
    echo "gpuice is installed in $site"
}

_gpuice_setup
