import type { Health, Holding, PeerView } from '../../api.ts'
import { capitalised, counted, sizeText } from '../format.ts'
import { Icon, type IconName } from '../icon.tsx'
import { Badge, Name, type Tone, When } from '../parts.tsx'

export interface Peer extends Omit<PeerView, 'state'> {
  state: Holding['state']
  holding: Holding | undefined
  /** Why it cannot prove its share of this vault's key. */
  shareFlaw?: string | undefined
}

const roleTitles: Record<string, string> = { storage: 'Storage', keyserver: 'Key server', auditor: 'Auditor' }

export const roleOf = ({ roles }: Peer): IconName =>
  (['storage', 'keyserver'] as const).find((role) => roles.includes(role)) ?? 'auditor'

export const states: Record<Peer['state'], { title: string; tone: Tone }> = {
  ready: { title: 'Attested', tone: 'good' },
  full: { title: 'Attested, full', tone: 'warn' },
  draining: { title: 'Attested, draining', tone: 'warn' },
  refused: { title: 'Refused', tone: 'bad' },
  unreachable: { title: 'Unreachable', tone: 'warn' },
}

export const isAway = ({ state }: Peer) => state === 'refused' || state === 'unreachable'

/** The surveyed peers, and the vault's holders that the survey did not find. Bad news from either counts. */
export function mergePeers(surveyed: PeerView[], health: Health | undefined): Peer[] {
  const holdings = new Map(health?.holdings.map((holding) => [holding.peer, holding]))
  const peers = surveyed.map((peer): Peer => {
    const holding = holdings.get(peer.id)
    holdings.delete(peer.id)
    const { state, reason } = peer.state === 'ready' && holding ? holding : peer
    const shareFlaw = health?.badShares.find((share) => share.peer === peer.id)?.reason
    return { ...peer, state, reason, holding, shareFlaw }
  })
  const unfound = [...holdings.values()].map((holding) => {
    const { peer: id, name, state, reason } = holding
    return { id, name, state, reason, roles: ['storage'], zone: '', freeBytes: 0, holding }
  })
  const order = ['storage', 'keyserver', 'auditor']
  return [...peers, ...unfound].sort((a, b) => order.indexOf(roleOf(a)) - order.indexOf(roleOf(b)))
}

function Audit({ holding: { lastAudit, damaged } }: { holding: Holding }) {
  if (damaged > 0) return <Badge tone="bad">{damaged} damaged</Badge>
  if (!lastAudit) return <span class="muted">Not yet</span>
  return (
    <span>
      {lastAudit.failed > 0 ? `Failed ${lastAudit.failed} of ${lastAudit.checked}, ` : 'Passed '}
      <When timeMs={lastAudit.atMs} />
    </span>
  )
}

export function PeerTable({ peers }: { peers: Peer[] }) {
  return (
    <table class="rows peers" aria-label="Peers">
      <thead>
        <tr>
          {['Peer', 'Role', 'Attestation', 'Free', 'This vault', 'Last audit'].map((title) => (
            <th key={title}>{title}</th>
          ))}
        </tr>
      </thead>
      <tbody>
        {peers.map((peer) => (
          <tr key={peer.id}>
            <td title={peer.id}>
              <Icon name={roleOf(peer)} /> <Name text={peer.name} />
            </td>
            <td class="muted">
              {peer.roles.map((role) => roleTitles[role] ?? role).join(', ')}
              {peer.zone && peer.zone !== peer.name && (
                <>
                  {' in '}
                  <Name text={peer.zone} />
                </>
              )}
            </td>
            <td>
              <Badge tone={states[peer.state].tone}>{states[peer.state].title}</Badge>
              {peer.reason && <small>{capitalised(peer.reason)}</small>}
            </td>
            <td data-label="Free">{roleOf(peer) === 'storage' && !isAway(peer) ? sizeText(peer.freeBytes) : null}</td>
            <td data-label="This vault">
              {peer.holding && `${counted(peer.holding.pieces, 'piece')}, ${sizeText(peer.holding.bytes)}`}
              {peer.shareFlaw && <Badge tone="bad">{capitalised(peer.shareFlaw)}</Badge>}
            </td>
            <td data-label="Last audit">{peer.holding && <Audit holding={peer.holding} />}</td>
          </tr>
        ))}
      </tbody>
    </table>
  )
}
