# shellcheck shell=bash
# Bash completion for shunt. Commands and options come from --help, and names from the daemon.

# Offers each line of stdin that begins with the word being typed. Names are the user's text, so
# they are quoted, and never pass through `compgen -W`, which would expand them.
_shunt_offer() {
	local word
	while IFS= read -r word; do
		[[ $word == *[!a-zA-Z0-9_.:=/-]* ]] && printf -v word %q "$word"
		# Bash replaces only what follows the last colon, as in an IPv6 address.
		[[ $word == "$typed"* ]] && COMPREPLY+=("${word#"$kept"}")
	done
	return 0
}

_shunt_offer_words() {
	_shunt_offer < <(printf '%s\n' "$@")
}

_shunt_offer_files() {
	compopt -o default 2>/dev/null
	return 0
}

_shunt_offer_services() {
	_shunt_offer < <("${shunt[@]}" status 2>/dev/null | sed -n 's/^service \(.*\): .*/\1/p')
}

_shunt_offer_backends() {
	_shunt_offer < <("${shunt[@]}" status -- "$@" 2>/dev/null |
		sed -nE 's/^  ([0-9a-f.:]+) +(up|down|draining) .*/\1/p')
}

_shunt_offer_value() {
	case $1 in
	--socket | --write | --nodes | --to) _shunt_offer_files ;;
	--forward) _shunt_offer_words l2 ipip gue gre ;;
	--hash) _shunt_offer_words flow source ;;
	--health) _shunt_offer_words tcp http https ;;
	--interface) _shunt_offer < <(ls /sys/class/net) ;;
	--algorithm)
		_shunt_offer < <("${shunt[@]}" hash table --help |
			sed -n '/^Algorithms:/{n;s/ //g;s/,/\n/g;p}')
		;;
	esac
}

_shunt_offer_operand() {
	case "${path[*]}/${#operands[@]}" in
	apply/0 | check/0) _shunt_offer_files ;;
	status/0 | top/0 | table/0 | "service del/0" | backend*/0) _shunt_offer_services ;;
	"backend add/1") ;;
	backend*/1) _shunt_offer_backends "${operands[0]}" ;;
	trace/*)
		case $previous in
		service) _shunt_offer_services ;;
		backend) _shunt_offer_backends ;;
		client | port) ;;
		*) _shunt_offer_words service client port backend drops ;;
		esac
		;;
	esac
}

_shunt_takes_value() {
	[[ $1 == --socket || ($1 == --* && $help == *$'\n  '"$1 "[A-Z]*) ]]
}

_shunt() {
	local line=${COMP_LINE:0:COMP_POINT} words path=() operands=() typed='' kept word previous help
	local shunt=("$1")

	COMPREPLY=()
	# COMP_WORDS is split at colons. Without -r, read undoes the backslashes that we offered.
	# shellcheck disable=SC2162
	read -a words <<<"$line"
	if [[ $line != *[!\\][[:blank:]] ]]; then
		typed=${words[-1]}
		[[ $typed == *[!a-zA-Z0-9_.:=/-]* ]] && printf -v typed %q "$typed"
		unset 'words[-1]'
	fi
	[[ $COMP_WORDBREAKS == *:* ]] && kept=${typed%"${typed##*:}"}

	help=$("$1" --help 2>/dev/null)
	for word in "${words[@]:1}"; do
		if [[ $previous == --socket ]]; then
			shunt+=(--socket "$word")
		elif [[ $word == --socket=* ]]; then
			shunt+=("$word")
		elif [[ $word == -* ]] || _shunt_takes_value "$previous"; then
			:
		elif [[ $help == *"COMMAND --help"* ]]; then
			path+=("$word")
			help=$("$1" "${path[@]}" --help 2>/dev/null) || return 0
		else
			operands+=("$word")
		fi
		previous=$word
	done

	if _shunt_takes_value "$previous"; then
		_shunt_offer_value "$previous"
	elif [[ $typed == -* ]]; then
		_shunt_offer < <(printf '%s\n' "$help" '  --help' '  --json' '  --socket' |
			sed -nE 's/^  (--[a-z-]+).*/\1/p' | sort -u)
	elif [[ $help == *"COMMAND --help"* ]]; then
		_shunt_offer < <(sed -nE 's/^  ([a-z]+) .*/\1/p' <<<"$help")
	else
		_shunt_offer_operand
	fi
}

complete -F _shunt shunt
