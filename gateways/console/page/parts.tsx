import type { ComponentChildren } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { capitalised, visible, whenText } from './format.ts'
import { asCallError, type CallError, type Loaded, refresh } from './gateway.ts'
import { Icon, type IconName } from './icon.tsx'
import { toast } from './toasts.tsx'

export type Tone = 'good' | 'warn' | 'bad' | 'plain'

/** Text that someone else chose. */
export function Name({ text }: { text: string }) {
  return text === '' ? <i class="muted">no name</i> : <bdi class="name">{visible(text)}</bdi>
}

export function When({ timeMs }: { timeMs: number }) {
  const date = new Date(timeMs)
  return (
    <time dateTime={date.toISOString()} title={date.toLocaleString()}>
      {whenText(timeMs)}
    </time>
  )
}

export function Badge({ tone = 'plain', children }: { tone?: Tone; children: ComponentChildren }) {
  return <span class={`badge ${tone}`}>{children}</span>
}

interface ButtonProps {
  icon?: IconName
  label: string
  /** `quiet` shows the icon alone. */
  look?: 'primary' | 'quiet' | 'small' | 'shrinks' | 'primary shrinks'
  disabled?: boolean
  /** While a promise from it is pending, the button is busy. Its failure is shown. */
  onPress(): unknown
}

export function Button({ icon, label, look, disabled, onPress }: ButtonProps) {
  const [busy, setBusy] = useState(false)
  const press = () => {
    const result = busy || onPress()
    if (!(result instanceof Promise)) return
    setBusy(true)
    result.catch((error) => toast(capitalised(asCallError(error).message), 'bad')).finally(() => setBusy(false))
  }
  const title = look === 'quiet' || look?.endsWith('shrinks') ? label : undefined
  return (
    <button
      type="button"
      class={`button ${look ?? ''}`}
      title={title}
      disabled={disabled}
      aria-busy={busy}
      onClick={press}
    >
      {icon && <Icon name={icon} />}
      <span>{label}</span>
    </button>
  )
}

const copiedForMs = 2000

export function CopyButton({ text, label, look }: { text: string } & Pick<ButtonProps, 'label' | 'look'>) {
  const [copied, setCopied] = useState(false)
  useEffect(() => {
    const timer = setTimeout(() => setCopied(false), copiedForMs)
    return () => clearTimeout(timer)
  }, [copied])
  const copy = async () => {
    try {
      await navigator.clipboard.writeText(text)
      setCopied(true)
    } catch {
      // Browsers keep the clipboard from pages that came over plain HTTP from another machine.
      prompt('Copy this:', text)
    }
  }
  return <Button icon={copied ? 'check' : 'copy'} label={copied ? 'Copied' : label} look={look} onPress={copy} />
}

export function Empty(props: { icon: IconName; title: string; children?: ComponentChildren }) {
  return (
    <div class="empty">
      <span class="emblem">
        <Icon name={props.icon} />
      </span>
      <h2>{props.title}</h2>
      {props.children}
    </div>
  )
}

export function Note({ tone = 'plain', children }: { tone?: Tone; children: ComponentChildren }) {
  return (
    <div class={`note ${tone}`} role={tone === 'bad' ? 'alert' : undefined}>
      <Icon name={tone === 'plain' ? 'info' : 'warning'} />
      <div>{children}</div>
    </div>
  )
}

/** An error's words, with what it quotes in backticks set as code. */
function Message({ text }: { text: string }) {
  const parts = capitalised(text).split(/`([^`]+)`/)
  return <p class="lines">{parts.map((part, at) => (at % 2 ? <code key={at}>{part}</code> : part))}</p>
}

export function Problem({ error }: { error: CallError }) {
  return (
    <Note tone="bad">
      <Message text={error.message} />
    </Note>
  )
}

const failureTitles: Record<string, string> = {
  offline: 'No answer from the gateway',
  unavailable: 'Too few peers answer',
  denied: 'Access was refused',
  'not-found': 'Not found',
  damaged: 'Damage was found',
}

function Skeleton({ rows }: { rows: number }) {
  return (
    <div class="skeleton" role="status" aria-label="Loading">
      {Array.from({ length: rows }, (_, row) => (
        <span key={row} />
      ))}
    </div>
  )
}

/** The loading and error states of whatever `children` draws. */
export function Await<T>(props: { loaded: Loaded<T>; rows?: number; children: (value: T) => ComponentChildren }) {
  const { value, error } = props.loaded
  if (value !== undefined) {
    return (
      <>
        {error && (
          <Note tone="warn">
            <Message text={`This may be out of date. ${capitalised(error.message)}`} />
          </Note>
        )}
        {props.children(value)}
      </>
    )
  }
  if (!error) return <Skeleton rows={props.rows ?? 6} />
  return (
    <div class="failure" role="alert">
      <Empty icon="warning" title={failureTitles[error.kind] ?? 'That did not work'}>
        <Message text={error.message} />
        <Button icon="repair" label="Try again" onPress={refresh} />
      </Empty>
    </div>
  )
}
