# Pid 1 of a pod. It reaps orphans and starts nothing, so a sweep has no process of its own to spare.
# It waits on a pipe that nobody can write to, and each child's end interrupts that.
mkfifo "$_st_root/.init" && exec 4<>"$_st_root/.init" && rm "$_st_root/.init" || {
  echo "the image needs mkfifo and rm on its PATH; add coreutils or BusyBox" >&2
  exit 1
}
trap : CHLD
while :; do
  read -r _ <&4
  jobs >/dev/null
done
