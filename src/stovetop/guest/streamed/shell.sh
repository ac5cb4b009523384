# A shell that runs one request at a time. Its script goes on with the host's requests: each defines
# `_st_job`, and runs it in a subshell, so nothing of one request is there for the next. No job gets
# this shell's stdin.

_st_find setsid
_st_setsid=$_st_found
for _st_tool in cat env mkdir mkfifo rm; do
  _st_find $_st_tool
  eval "_st_$_st_tool=\$_st_found"
done
_st_is_job=
trap : HUP INT PIPE TERM

# Sets _st_mode to what a command could change of our stdout and stderr, for the commands after it.
_st_look() {
  _st_mode=
  for _st_fd in 1 3; do
    [ -r /proc/$$/fdinfo/$_st_fd ] && while read -r _st_line; do
      _st_mode=$_st_mode$_st_line
    done </proc/$$/fdinfo/$_st_fd
    [ -w /proc/$$/fd/$_st_fd ] && _st_mode=$_st_mode+
  done
}
_st_look
_st_first_mode=$_st_mode

# NONCE STATUS: end a request. Only then find out whether our output is fit for another.
_st_done() {
  _st_end "$@"
  for _st_process in /proc/[0-9]*; do
    [ "$_st_process" = /proc/$$ ] && continue
    for _st_fd in "$_st_process"/fd/*; do
      if [ "$_st_fd" -ef /proc/$$/fd/1 ] || [ "$_st_fd" -ef /proc/$$/fd/3 ]; then
        _st_say verdict shared
        return
      fi
    done
  done
  _st_look
  if [ "$_st_mode" = "$_st_first_mode" ]; then
    _st_say verdict free
  else
    _st_say verdict spoilt
  fi
}

# TEXT: run shell text that forks, and set _st_status to its status, or to `unborn`.
# Under `command`, a fork that fails does not end this shell. In BusyBox's, neither does an error
# end the fork: it comes back here. Bash would try again for 15 seconds.
_st_fork() {
  _st_status=unborn
  if [ -n "${BASH_VERSINFO-}" ]; then
    for _st_group in /sys/fs/cgroup /sys/fs/cgroup/pids; do
      read -r _st_now <$_st_group/pids.current && read -r _st_most <$_st_group/pids.max &&
        [ $((_st_now + 1)) -ge "$_st_most" ] && return
    done
  fi
  command eval "$1"'; _st_status=$?'
  [ -z "$_st_is_job" ] || exit 1
}

# A job opens paths that the holder chooses, /proc/self/fd among them. So it first lets go of our
# stdin, by `exec`, since any other redirection keeps a copy.

# NONCE
_st_run() {
  _st_fork '(_st_is_job=1; exec </dev/null 2>&3 3>&-; _st_job)'
  _st_done "$1" $_st_status
}

# NONCE. Likewise, with what `_st_input` prints as its stdin.
_st_run_fed() {
  _st_fork '{ _st_is_job=1; _st_input; } | { _st_is_job=1; exec 2>&3 3>&-; _st_job; }'
  _st_done "$1" $_st_status
}

# PATH
_st_make_pipe() {
  _st_pipe=$1
  _st_fork '"$_st_mkfifo" "$_st_pipe" </dev/null'
  [ $_st_status = 0 ]
}

# PATH: open it as descriptor 5, unless it now leads to a stream of our own.
_st_open_pipe() {
  command exec 5>"$1" || return
  for _st_fd in 0 1 3; do
    [ ! /proc/$$/fd/5 -ef /proc/$$/fd/$_st_fd ] || return
  done
  _st_fork '"$_st_rm" "$_st_pipe" </dev/null 5>&-'
  return 0
}

# LENGTH: run that many bytes of stdin. For bash alone, which is slow without these settings.
_st_in_bulk() {
  local LC_ALL=C
  set +o posix
  read -r -N "$1" _st_text || exit
  set -o posix
  eval "$_st_text"
}

# The rest is for jobs.

# ERRNO_NAME [WHAT]
_st_fail() {
  _st_say fail "$@"
  exit 1
}

# PATH: make our stdin a file, which has that name only for a moment. The host hears if it worked.
_st_store_stdin() {
  {
    exec 6>"$1" 7<"$1"
    "$_st_rm" "$1" </dev/null && "$_st_cat" >&6 || exit
  } 2>/dev/null
  exec <&7 6>&- 7<&-
  _st_say stored
}

# [FOLDER]
_st_enter() {
  [ -e "$_st_workspace" ] || "$_st_mkdir" "$_st_workspace"
  cd "$_st_workspace" 2>/dev/null || _st_fail EACCES folder
  if [ $# = 1 ] && ! cd -P "$1" 2>/dev/null; then
    [ -d "$1" ] && _st_fail EACCES folder
    [ -e "$1" ] && _st_fail ENOTDIR folder
    _st_fail ENOENT folder
  fi
}

# PROGRAM
_st_check() {
  case $1 in
  */*)
    [ -e "$1" ] || _st_fail ENOENT program
    [ -f "$1" ] && [ -x "$1" ] || _st_fail EACCES program
    ;;
  *) _st_find "$1" || _st_fail ENOENT program ;;
  esac
}

_st_say hello $$ ${BASH_VERSINFO:+bash}
