# Jobs that read and write files, by the rules of ../files.py. A shell cannot give a name to a file
# that has none, so here a stage is a hidden file, which the host removes if the write fails.
# A job that writes has defined `_st_content`, which prints the bytes.

for _st_tool in chmod cp dd mv readlink stat tail wc; do
  _st_find $_st_tool
  eval "_st_$_st_tool=\$_st_found"
done

# FILE TEST. A named pipe would block for ever, and a device such as /dev/zero never ends.
_st_regular() {
  [ -d "$1" ] && _st_fail EISDIR
  [ -f "$1" ] || _st_fail EINVAL
  [ "$2" "$1" ] || _st_fail EACCES
}

# PATH, which has a slash: fail if the way to it leads through a file or through a closed folder.
# Sets _st_above to the nearest folder that exists.
_st_reach() {
  _st_above=${1%/*}
  while [ ! -e "$_st_above" ] && [ "$_st_above" != "${_st_above%/*}" ]; do
    _st_above=${_st_above%/*}
  done
  [ -d "${_st_above:=/}" ] || _st_fail ENOTDIR
  [ -x "$_st_above" ] || _st_fail EACCES
}

# FILE: set _st_real to where it leads, or to FILE if that cannot be told.
_st_follow() {
  _st_real=$1
  [ -L "$1" ] && _st_to=$("$_st_readlink" -f "$1" && echo .) && _st_real=${_st_to%?.}
} 2>/dev/null

# FILE
_st_read() {
  _st_reach "$1"
  [ -e "$1" ] || _st_fail ENOENT
  _st_regular "$1" -r
  exec "$_st_cat" <"$1"
}

# FILE FOLDER
_st_prepare() {
  _st_reach "$1"
  [ -e "$2" ] || "$_st_mkdir" -p "$2" || exit
  [ ! -e "$1" ] || _st_regular "$1" -w
}

# FILE SIZE: write it in place, getting all the room that it needs before any is overwritten.
_st_overwrite() {
  if [ ! -e "$1" ]; then
    _st_content >"$1" && return
    _st_follow "$1"
    [ -L "$_st_real" ] || "$_st_rm" -f "$_st_real" 2>/dev/null
    exit 1
  fi
  if [ ! -s "$1" ] || [ ! "${_st_dd:+$_st_tail}" ] || ! _st_measure "$1"; then
    true >"$1" || exit
    _st_content >"$1" && return
    true >"$1"
    exit 1
  fi
  if [ $((_st_blocks * 512)) -lt "$_st_size" ]; then # Fill in the holes of a sparse file.
    "$_st_dd" if="$1" of="$1" conv=notrunc bs=65536 count=$(($2 / 65536 + 1)) || exit
  fi
  if [ "$2" -gt "$_st_size" ] && ! _st_content | "$_st_tail" -c +$((_st_size + 1)) >>"$1"; then
    _st_truncate "$1" "$_st_size"
    exit 1
  fi
  if [ -r "$1" ]; then
    _st_content 1<>"$1"
  else
    _st_content | "$_st_dd" of="$1" conv=notrunc bs=65536
  fi || exit
  [ "$2" -ge "$_st_size" ] || _st_truncate "$1" "$2"
}

# FILE: set _st_size and _st_blocks. Under some versions of gVisor, GNU's `stat` always fails.
_st_measure() {
  _st_facts=$("$_st_stat" -Lc '%s %b' "$1" || "$_st_wc" -c <"$1") || return
  _st_size=${_st_facts% *} _st_blocks=${_st_facts#* }
} 2>/dev/null

# FILE SIZE
_st_truncate() {
  "$_st_dd" if=/dev/null of="$1" bs=1 seek="$2"
}

# FILE SPARE_FOLDER: print the folder in which to stage it.
_st_find_stage() {
  _st_follow "$1"
  _st_reach "$_st_real"
  if [ -e "$1" ]; then
    _st_regular "$1" -w
    [ ! -s "$1" ] || _st_say replaces
    [ -w "$_st_above" ] || _st_above=$2
  fi
  cd -P "$_st_above" && printf %s "$PWD"
}

# STAGE FILE
_st_begin_stage() {
  [ ! -e "$2" ] || umask 077 # The old file may be private.
  _st_content >"$1"
}

# STAGE
_st_add_to_stage() {
  [ -f "$1" ] || _st_fail ENOENT
  _st_content >>"$1"
}

# STAGE FILE SIZE
_st_commit() {
  _st_stage=$1
  _st_rename "$1" "$2" 2>/dev/null && return
  [ -s "$1" ] || _st_fail ENOENT
  _st_content() { "$_st_cat" "$_st_stage"; }
  _st_overwrite "$2" "$3" && "$_st_rm" -f "$1"
}

# STAGE FILE. Fails if that would change more of FILE than its content, or if FILE is a mount.
_st_rename() {
  _st_follow "$2"
  [ ! -L "$_st_real" ] || return
  if [ -e "$_st_real" ]; then
    # From another mount, `mv` would remove the old file and then copy.
    [ "${1%/*}/" -ef "${_st_real%/*}/" ] && [ ! -u "$_st_real" ] && [ ! -g "$_st_real" ] || return
    _st_facts=$("$_st_stat" -c '%a %h %u %g' "$_st_real") || return
    [ "${_st_facts#* }" = "$("$_st_stat" -c '%h %u %g' "$1")" ] || return
    "$_st_cp" --attributes-only --preserve=mode,xattr "$_st_real" "$1" # Only GNU's can.
    [ -s "$1" ] && "$_st_chmod" "${_st_facts%% *}" "$1" || return
  fi
  "$_st_mv" -f "$1" "$_st_real"
}

