# task.sh start COMMAND... | wait | report
# Runs an AgentTask's agent apart from any connection, so that whichever replica leads can follow it.
alive=/stovetop/.task-alive started=/stovetop/.task-started code=/stovetop/.task-code
agents_path=$PATH PATH=$PATH:/usr/bin:/bin # A task may set its own.

case $1 in
start) # with task.json as stdin. A second start does nothing.
  shift
  [ ! -e $started ] || exit 0
  cat >/inbox/.task.$$ && mv /inbox/.task.$$ /inbox/task.json || exit 75
  mkfifo $alive 2>/dev/null
  exec 9<>$alive
  set -C
  true 2>/dev/null >$started || exit 0
  set +C
  (
    trap : HUP INT TERM
    (PATH=$agents_path && exec "$@" 9>&-)
    echo $? >$code
  ) </dev/null >/outbox/stdout.log 2>/outbox/stderr.log &
  ;;
wait) # for the pipe's last writer to go. To open it as one first keeps the open from blocking.
  exec 8<>$alive 7<$alive 8>&-
  read -r _ <&7
  read -r status <$code
  echo "$status"
  ;;
report)
  [ ! -f /outbox/stderr.log ] || tail -c 2048 /outbox/stderr.log >&2
  [ ! -f /outbox/result.json ] || exec head -c 32769 /outbox/result.json
  [ ! -f /outbox/stdout.log ] || tail -c 4096 /outbox/stdout.log
  ;;
esac
