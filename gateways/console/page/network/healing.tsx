import type { Health } from '../../api.ts'
import { counted, visible } from '../format.ts'
import { Icon } from '../icon.tsx'
import { When } from '../parts.tsx'

/** What the key servers have changed by themselves, newest first. */
export function Healing({ healing: { heal, spares, changes } }: Pick<Health, 'healing'>) {
  return (
    <>
      <p class="muted">
        {heal === 'off'
          ? 'Only the owner replaces a lost key server.'
          : `A lost key server is replaced by itself. Ready for that: ${counted(spares, 'spare')}.`}
      </p>
      <ul class="items repairs" aria-label="Healing">
        {changes.map(({ seq, timeMs, text }) => (
          <li key={seq} class="done">
            <Icon name="check" />
            <div>
              <span>{visible(text)}</span>
              <small>
                <When timeMs={timeMs} />
              </small>
            </div>
          </li>
        ))}
      </ul>
    </>
  )
}
