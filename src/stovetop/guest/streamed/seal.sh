# Become a sealed shell that reads its script from stdin, or else a plain one.
# $1 is a writable folder. Any further arguments go in front of the shell's name.
copy=$1/.$$/sh
shift
if { mkdir "${copy%/*}" && cp /proc/$$/exe "$copy" && chmod 111 "$copy" && "$copy" -c :; } \
  </dev/null 2>/dev/null; then
  exec "$@" "$copy" -s
fi
exec "$@" /bin/sh -s
