import type { RepairView } from '../../api.ts'
import { visible } from '../format.ts'
import { Icon } from '../icon.tsx'
import { isAway, type Peer, roleOf, states } from './peers.tsx'

/** More peers than this on a ring are drawn as dots, which the table names. */
const maxLabelledOnRing = 14
const centre = { x: 50, y: 48 }

/** In hundredths of the picture's width and height. */
function ring(peers: Peer[], width: number, height: number, turn: number) {
  return peers.map((peer, at) => {
    const angle = (2 * Math.PI * (at + turn)) / peers.length
    return { peer, x: centre.x + width * Math.sin(angle), y: centre.y - height * Math.cos(angle) }
  })
}

interface Props {
  peers: Peer[]
  /** The peers that hold the chosen file, or else the vault. */
  holders: ReadonlySet<string>
  keyServers: readonly string[]
  repairs: RepairView[]
}

const outer = { width: 41, height: 40 }
const inner = { width: 21, height: 21 }

export function NetworkMap({ peers, holders, keyServers, repairs }: Props) {
  const storage = peers.filter((peer) => roleOf(peer) === 'storage')
  const others = peers.filter((peer) => roleOf(peer) !== 'storage')
  const placed = [...ring(storage, outer.width, outer.height, 0), ...ring(others, inner.width, inner.height, 0.5)]
  const find = (id: string | null) => placed.find(({ peer }) => peer.id === id)
  const running = new Map(
    repairs.filter(({ outcome }) => outcome === 'running').map((one) => [`${one.from}${one.to}`, one]),
  )
  const mending = new Set([...running.values()].map(({ to }) => to))
  const isCrowded = storage.length > maxLabelledOnRing || others.length > maxLabelledOnRing * 0.6
  const label = `${peers.length} peers around this device. The table below has the same facts.`
  return (
    <div class={isCrowded ? 'map crowded' : 'map'} role="img" aria-label={label}>
      <svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true">
        {[outer, inner].map(({ width, height }) => (
          <ellipse key={width} cx={centre.x} cy={centre.y} rx={width} ry={height} />
        ))}
        {placed
          .filter(({ peer }) => holders.has(peer.id))
          .map(({ peer, x, y }) => (
            <path key={peer.id} class={isAway(peer) ? 'tie cut' : 'tie'} d={`M${centre.x} ${centre.y}L${x} ${y}`} />
          ))}
        {[...running].map(([key, repair]) => {
          const [from, to] = [find(repair.from), find(repair.to)]
          if (!from || !to || from === to) return null
          return <path key={key} class="flow" d={`M${from.x} ${from.y}Q${centre.x} ${centre.y} ${to.x} ${to.y}`} />
        })}
      </svg>
      <div class="spot self" style={{ left: `${centre.x}%`, top: `${centre.y}%` }}>
        <span class="disc">
          <Icon name="device" />
        </span>
      </div>
      {placed.map(({ peer, x, y }) => (
        <div
          key={peer.id}
          class={`spot ${peer.state} ${holders.has(peer.id) ? 'holds' : keyServers.includes(peer.id) ? 'keys' : ''}`}
          style={{ left: `${x}%`, top: `${y}%` }}
          title={`${visible(peer.name)}: ${states[peer.state].title}`}
        >
          <span class={mending.has(peer.id) ? 'disc mending' : 'disc'}>
            <Icon name={peer.state === 'refused' ? 'warning' : roleOf(peer)} />
          </span>
          <span class="label">{visible(peer.name)}</span>
        </div>
      ))}
    </div>
  )
}
