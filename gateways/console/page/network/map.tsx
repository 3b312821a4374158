import type { RepairView } from '../../api.ts'
import { visible } from '../format.ts'
import { Icon } from '../icon.tsx'
import { isAway, type Peer, roleOf, states } from './peers.tsx'

/** With more storage peers than this, they are drawn as dots, which the table names. */
const maxLabelledOnRing = 14
/** In hundredths of the picture's width and height. */
const ring = { x: 50, y: 47, width: 39, height: 39 }

function Spot({ peer, marks, style }: { peer: Peer; marks: string; style?: { left: string; top: string } }) {
  return (
    <div
      class={`spot ${peer.state} ${marks}`}
      style={style}
      title={`${visible(peer.name)}: ${states[peer.state].title}`}
    >
      <span class="disc">
        <Icon name={peer.state === 'refused' ? 'warning' : roleOf(peer)} />
      </span>
      <span class="label">{visible(peer.name)}</span>
    </div>
  )
}

interface Props {
  peers: Peer[]
  /** The peers that hold the chosen file, or else the vault. */
  holders: ReadonlySet<string>
  keyServers: readonly string[]
  repairs: RepairView[]
}

/** The storage peers in a ring around this device, and below them the peers that hold no pieces. */
export function NetworkMap({ peers, holders, keyServers, repairs }: Props) {
  const placed = peers
    .filter((peer) => roleOf(peer) === 'storage')
    .map((peer, at, { length }) => {
      const angle = (2 * Math.PI * at) / length
      return { peer, x: ring.x + ring.width * Math.sin(angle), y: ring.y - ring.height * Math.cos(angle) }
    })
  const find = (id: string | null) => placed.find(({ peer }) => peer.id === id)
  const running = repairs.filter(({ outcome }) => outcome === 'running')
  const moves = running.flatMap((repair) => {
    const [from, to] = [find(repair.from), find(repair.to)]
    if (!from || !to || from === to) return []
    const bend = `${(from.x + to.x + 2 * ring.x) / 4} ${(from.y + to.y + 2 * ring.y) / 4}`
    return `M${from.x} ${from.y}Q${bend} ${to.x} ${to.y}`
  })
  const marksOf = ({ id }: Peer) => {
    const part = holders.has(id) ? 'holds' : keyServers.includes(id) ? 'keys' : ''
    return running.some(({ to }) => to === id) ? `${part} mending` : part
  }
  return (
    <div class="map" role="img" aria-label={`${peers.length} peers. The table below has the same facts.`}>
      <div class={placed.length > maxLabelledOnRing ? 'ring crowded' : 'ring'}>
        <svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true">
          <ellipse cx={ring.x} cy={ring.y} rx={ring.width} ry={ring.height} />
          {placed
            .filter(({ peer }) => holders.has(peer.id))
            .map(({ peer, x, y }) => (
              <path key={peer.id} class={isAway(peer) ? 'tie cut' : 'tie'} d={`M${ring.x} ${ring.y}L${x} ${y}`} />
            ))}
          {[...new Set(moves)].map((move) => (
            <path key={move} class="flow" d={move} />
          ))}
        </svg>
        <div class="spot self" title="This device" style={{ left: `${ring.x}%`, top: `${ring.y}%` }}>
          <span class="disc">
            <Icon name="device" />
          </span>
        </div>
        {placed.map(({ peer, x, y }) => (
          <Spot key={peer.id} peer={peer} marks={marksOf(peer)} style={{ left: `${x}%`, top: `${y}%` }} />
        ))}
      </div>
      <div class="bench">
        {peers
          .filter((peer) => roleOf(peer) !== 'storage')
          .map((peer) => (
            <Spot key={peer.id} peer={peer} marks={marksOf(peer)} />
          ))}
      </div>
    </div>
  )
}
