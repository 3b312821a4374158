import { Icon } from './icon.tsx'
import { Store, useStore } from './store.ts'

const shownForMs = { good: 4000, bad: 10_000 }

const latest = new Store<{ text: string; tone: 'good' | 'bad' } | undefined>(undefined)

export function toast(text: string, tone: 'good' | 'bad' = 'good'): void {
  const shown = { text, tone }
  latest.set(shown)
  setTimeout(() => latest.value === shown && latest.set(undefined), shownForMs[tone])
}

export function Toasts() {
  const shown = useStore(latest)
  return (
    <div class="toasts" role="status">
      {shown && (
        <p key={shown.text} class="toast lines">
          <Icon name={shown.tone === 'good' ? 'check' : 'warning'} />
          {shown.text}
        </p>
      )}
    </div>
  )
}
