import { useEffect, useRef, useState } from 'preact/hooks'
import { Icon } from '../icon.tsx'

const typingPauseMs = 200
const maxSearchLength = 256

/** `/` brings the cursor here, and the down arrow takes it to the first element that matches `results`. */
export function SearchBox(props: { label: string; text: string; results: string; onSearch(text: string): void }) {
  const input = useRef<HTMLInputElement>(null)
  const [typed, setTyped] = useState(props.text)
  useEffect(() => setTyped((now) => (now.trim() === props.text ? now : props.text)), [props.text])
  useEffect(() => {
    const timer = setTimeout(() => typed.trim() !== props.text && props.onSearch(typed.trim()), typingPauseMs)
    return () => clearTimeout(timer)
  }, [typed])
  useEffect(() => {
    const onKey = (event: KeyboardEvent) => {
      if (event.key !== '/' || document.activeElement?.closest('input:not([type=checkbox]), dialog')) return
      event.preventDefault()
      input.current?.select()
      input.current?.focus()
    }
    addEventListener('keydown', onKey)
    return () => removeEventListener('keydown', onKey)
  }, [])
  return (
    <label class="search">
      <Icon name="search" />
      <input
        ref={input}
        type="search"
        aria-label={props.label}
        placeholder={props.label}
        maxLength={maxSearchLength}
        value={typed}
        onInput={(event) => setTyped(event.currentTarget.value)}
        onKeyDown={(event) => {
          if (event.key !== 'ArrowDown') return
          event.preventDefault()
          document.querySelector<HTMLElement>(props.results)?.focus()
        }}
      />
      <kbd>/</kbd>
    </label>
  )
}
