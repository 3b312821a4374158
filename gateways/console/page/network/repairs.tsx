import type { RepairView } from '../../api.ts'
import { capitalised, counted } from '../format.ts'
import { Icon } from '../icon.tsx'
import { Name, When } from '../parts.tsx'
import type { Peer } from './peers.tsx'

const maxGroupsShown = 5
const looks = {
  running: { verb: 'Rebuilding', icon: 'repair' },
  done: { verb: 'Rebuilt', icon: 'check' },
  failed: { verb: 'Could not rebuild', icon: 'warning' },
} as const

/** The running repairs, and then the latest. Those between the same two peers are one line. */
export function Repairs({ repairs, peers }: { repairs: RepairView[]; peers: Peer[] }) {
  if (repairs.length === 0) return <p class="muted">None lately. They appear here as they happen.</p>
  const nameOf = (id: string) => <Name text={peers.find((peer) => peer.id === id)?.name ?? `…${id.slice(-8)}`} />
  const ordered = repairs.toSorted((a, b) => Number(b.outcome === 'running') - Number(a.outcome === 'running'))
  const groups = Map.groupBy(ordered, ({ outcome, from, to, isKey }) => [outcome, from, to, isKey].join())
  return (
    <ul class="items repairs" aria-label="Repairs">
      {[...groups].slice(0, maxGroupsShown).map(
        ([key, [repair, ...alike]]) =>
          repair && (
            <li key={key} class={repair.outcome}>
              <Icon name={looks[repair.outcome].icon} />
              <div>
                <span>
                  {looks[repair.outcome].verb} {counted(alike.length + 1, repair.isKey ? 'codeword' : 'piece')}
                  {' on '}
                  {nameOf(repair.to)}
                </span>
                <small>
                  {repair.from && repair.from !== repair.to && <>In place of {nameOf(repair.from)} · </>}
                  <When timeMs={repair.startedMs} />
                </small>
                <small>{capitalised(repair.failure ?? repair.cause)}</small>
              </div>
            </li>
          ),
      )}
    </ul>
  )
}
