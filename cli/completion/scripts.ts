// Each script asks `strew __complete` at every Tab, so it never goes out of date. The answer's first line is "files" if
// local files fit too, and each further line is a candidate. No script lets the shell evaluate one.

const bash = `_strew() {
  local line files
  COMPREPLY=()
  {
    IFS= read -r files
    while IFS= read -r line; do COMPREPLY+=("$line"); done
  } < <(command strew __complete bash -- "\${COMP_LINE:0:COMP_POINT}" "$2" 2>/dev/null)
  if [[ \${#COMPREPLY[@]} == 0 && $files == files ]]; then
    compopt -o default 2>/dev/null
  elif [[ \${COMPREPLY[0]-} == *: ]]; then
    compopt -o nospace 2>/dev/null
  fi
  return 0
}
complete -F _strew strew`

const zsh = `#compdef strew
_strew() {
  local -a lines
  local result=1
  lines=("\${(@f)$(command strew __complete zsh -- "\${(@Q)words[1,CURRENT-1]}" "$PREFIX" 2>/dev/null)}")
  [[ $lines[1] == files ]] && _files && result=0
  shift lines
  compadd -S '' -- \${(M)lines:#*:} && result=0
  compadd -- \${lines:#*:} && result=0
  return result
}
if [[ $funcstack[1] == _strew ]]; then
  _strew "$@"
else
  (( $+functions[compdef] )) || { autoload -Uz compinit && compinit }
  compdef _strew strew
fi`

const fish = `function __strew_complete
    set -l current (commandline -ct)
    set -l lines (command strew __complete fish -- (commandline -opc) "$current" 2>/dev/null)
    test "$lines[1]" = files; and __fish_complete_path "$current"
    string join -- \\n $lines[2..]
end
complete -c strew -e
complete -c strew -f -a '(__strew_complete)'`

export const scripts = { bash, zsh, fish }

export type Shell = keyof typeof scripts
