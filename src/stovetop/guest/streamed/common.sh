# What the control shell and the other shells share. The host has set _st_marker.
# Names have a prefix, since to assign a variable of the image's would change it for commands.

_st_say() {
  printf '%s%s\n' "$_st_marker" "$*"
}

# NONCE WORD...
_st_end() {
  _st_say end "$@"
  _st_say end "$1" >&3
}

# NAME [SEARCH_PATH]: set _st_found. `command -v` would name built-ins, and BusyBox's applets, which
# have no file.
_st_find() {
  _st_rest=${2-$PATH}:
  while [ -n "$_st_rest" ]; do
    _st_found=${_st_rest%%:*}
    _st_found=${_st_found:-.}/$1
    _st_rest=${_st_rest#*:}
    [ -f "$_st_found" ] && [ -x "$_st_found" ] && return
  done
  _st_found=
  return 1
}

# The shell's own remarks, such as "Killed", are nobody's output.
exec 3>&2 2>/dev/null
