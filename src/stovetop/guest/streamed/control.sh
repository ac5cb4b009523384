# The control shell. It reads lines of `NONCE VERB WORD...`, and runs no text that it reads.
# The host has defined `on_scratch COMMAND...`, which adds the writable folders as arguments, and
# `on_own`, which adds those that are made for each holder. It has set `search_path`, the PATH of
# holders.
#
# While a holder's process may live, it uses built-ins alone: they work when no process can be
# started, and a program that it started would not be sealed.

# Nothing writable has a file in it yet, so these are on the read-only root.
for tool in cat chmod mkdir mkfifo rm; do
  _st_find $tool || missing="$missing $tool"
  eval "$tool=\$_st_found"
done
_st_find ipcrm
ipcrm=$_st_found

verb_ping() { :; }

verb_user() {
  while read -r name value _; do
    [ "$name" != Uid: ] || echo "$value"
  done </proc/self/status
}

verb_path() {
  printf %s "$search_path"
}

verb_python() {
  _st_find python3 "$search_path" || _st_find python "$search_path"
  printf %s "$_st_found"
}

# SIGNAL PID
verb_signal() {
  kill "-$1" "$2"
}

# SHELL: kill its children, and the process group of each.
verb_stop() {
  for process in /proc/[0-9]*; do
    read -r stat <"$process/stat" || continue
    stat=${stat##*) ? }
    [ "${stat%% *}" = "$1" ] && kill -9 "-${process#/proc/}" "${process#/proc/}"
  done
}

# Prints how many processes there are, and as far as the cgroup tells, how often a limit was hit.
verb_strain() {
  set -- /proc/[0-9]*
  echo "processes $#"
  for file in pids.current pids/pids.current; do
    [ -r /sys/fs/cgroup/$file ] && read -r count </sys/fs/cgroup/$file && echo "processes $count"
  done
  for file in pids.events pids/pids.events memory.events memory/memory.oom_control; do
    [ -r /sys/fs/cgroup/$file ] && while read -r line; do
      echo "${file%%[./]*}_$line"
    done </sys/fs/cgroup/$file
  done
}

# SPARED...: kill every other process, and print each. A list of processes is whole only if none
# was started while it was made, which the last pid shows. So no output means that none is left.
verb_sweep() {
  read -r before </proc/loadavg
  for process in /proc/[0-9]*; do
    case " 1 $self $* " in
    *" ${process#/proc/} "*) ;;
    *)
      kill -9 "${process#/proc/}"
      echo "${process#/proc/}"
      ;;
    esac
  done
  read -r after </proc/loadavg
  [ "${before##* }" = "${after##* }" ] || echo new
  kill -CHLD 1 # A pid 1 that is no control shell may have missed an orphan's end.
  kill -CONT 1 "$@"
}

# The holder's own folders are made anew, since it can give a folder attributes that no shell can
# list. It cannot do so to the mounts themselves, which are root's.
verb_wipe() {
  on_scratch "$rm" -rf
  on_scratch truncate_files
  on_own "$mkdir"
}

truncate_files() {
  for path; do
    [ ! -f "$path" ] || true >"$path"
  done
}

# Prints the folders that a holder would find it cannot write to.
verb_furnish() {
  on_scratch unwritable
  on_own "$mkdir" -p
}

unwritable() {
  for folder; do
    [ ! -d "$folder" ] || [ -w "$folder" ] || echo "$folder"
  done
}

open_up() {
  for folder; do
    "$chmod" -R u+rwx "$folder"/* "$folder"/.[!.]* "$folder"/..?*
  done
}

# IPCRM_ARGUMENT...: for what a wipe leaves.
verb_scrub() {
  on_scratch open_up
  [ $# = 0 ] || "$ipcrm" "$@"
  verb_wipe
}

list() {
  for folder; do
    [ -f "$folder" ] && [ -s "$folder" ] && printf 'file %s\n' "$folder"
    for path in "$folder"/* "$folder"/.[!.]* "$folder"/..?*; do
      if [ -e "$path" ] || [ -L "$path" ]; then printf 'file %s\n' "$path"; fi
    done
  done
}

# SPARED...: print all that a holder could have changed. The host judges it.
verb_evidence() {
  on_scratch list
  on_own list
  files=
  for pid in "$self" 1 "$@"; do
    files="$files /proc/$pid/limits /proc/$pid/stat /proc/$pid/status"
  done
  "$cat" /proc/sysvipc/msg /proc/sysvipc/sem /proc/sysvipc/shm /proc/net/sockstat* \
    /proc/net/unix $files
}

changeable() {
  for path; do
    [ ! -L "$path" ] && { [ -d "$path" ] || [ -f "$path" ] || [ -p "$path" ]; } || continue
    if [ -O "$path" ]; then
      printf 'owns %s\n' "$path"
    elif [ -w "$path" ]; then
      printf 'writes %s\n' "$path"
    fi
    [ -d "$path" ] && changeable "$path"/* "$path"/.[!.]* "$path"/..?*
  done
}

# SPARED...: print the processes and the paths that a holder will be able to change.
verb_survey() {
  [ "$0" = /bin/sh ] && echo "reads process 1" && return
  for pid in "$self" 1 "$@"; do
    (: <"/proc/$pid/environ") && echo "reads process $pid"
  done
  while read -r _ point kind options _; do
    case "$options $kind $point" in
    ro* | *" proc "* | *" devpts "*) ;;
    *" /") echo "writes /" ;;
    *\\*) changeable "$(printf %b "$point")" ;;
    *) changeable "$point" ;;
    esac
  done </proc/mounts
  return 0
}

serve() {
  read -r self _ </proc/self/stat
  _st_say hello "$self" $missing
  while read -r nonce verb words; do
    "verb_$verb" $words </dev/null
    _st_end "$nonce" $?
  done
  exit 0
}

trap '' HUP INT TERM
[ $$ = 1 ] || serve
# While pid 1 waits, it reaps orphans. It ends, and the container with it, when the host hangs up.
until (serve); do :; done; exit
