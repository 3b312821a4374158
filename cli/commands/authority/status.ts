import { messageOf, StrewError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Signed } from '../../../crypto/signature.ts'
import { folderWarnings, openRegistry } from '../../../daemon/authority-folder.ts'
import { Census, keepGuestToken, type Presence, storedGuestToken } from '../../../daemon/census.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import type { EnrolledPeer, Registry } from '../../../network/authority/registry.ts'
import type { Announced } from '../../../network/host/discovery/announcement.ts'
import { softwareTpmNotice } from '../../../network/membership/software-tpms.ts'
import { systemClock } from '../../../platform/clock.ts'
import { formatSize } from '../../../platform/quantities.ts'
import { counted, formatTime } from '../../files.ts'
import { report, table, warn } from '../../output.ts'
import { hasPassphrase, type Options, withAuthority } from './unlock.ts'

type Sighting = (Presence | { status: 'unchecked'; reason: null }) & { announced?: Announced | undefined }

const timeOf = (ms: number) => new Date(ms).toISOString()

/** A folder of an earlier release has none until some command has unlocked its key. */
async function guestTokenFor(options: Options, registry: Registry): Promise<Signed | undefined> {
  const folder = authorityFolder(options.dir)
  const stored = storedGuestToken(folder, registry.keys().publicKey)
  if (stored) return stored
  if (hasPassphrase(options)) return withAuthority(options, ({ key }) => keepGuestToken(folder, key))
  warn('the peers were not checked. Run `strew authority policy --publish` once, and from then on they will be.')
  return undefined
}

async function sightPeers(options: Options, registry: Registry): Promise<(peer: PeerId) => Sighting> {
  const peers = registry.peers()
  const token = peers.length > 0 ? await guestTokenFor(options, registry) : undefined
  const unchecked = { status: 'unchecked', reason: null } as const
  if (!token) return () => unchecked
  try {
    await using census = await Census.open(registry, { token })
    const found = await census.checkAll(peers)
    const announcements = census.announcements()
    return (peer) => ({ ...(found.get(peer) ?? unchecked), announced: announcements.get(peer) })
  } catch (error) {
    if (!(error instanceof StrewError)) throw error
    warn(messageOf(error))
    return () => ({ status: 'down', reason: 'no peer answered' })
  }
}

function viewOf(peer: EnrolledPeer, { status, reason, announced }: Sighting, approved: readonly string[]) {
  const { id, name, roles, zone, vendor, addresses, state } = peer
  const nowMs = systemClock.now()
  // The peer's own is the newer one if this folder is from a backup.
  const { expiresAtMs, issuedAtMs } = announced?.certificate ?? { ...peer, issuedAtMs: undefined }
  // An announcement is dated by its peer's clock, and one from the future says nothing.
  const seenAtMs = Math.max(...[peer.seenAtMs, announced?.issuedAtMs ?? 0].map((ms) => (ms <= nowMs ? ms : 0)))
  const space = announced?.certificate.roles.includes('storage') ? announced : undefined
  return {
    ...{ name, peerId: id, roles, zone, vendor, addresses, status, reason },
    state: state ?? null,
    approved: approved.some((other) => other === state),
    release: announced?.release ?? null,
    format: announced ? (announced.format ?? 1) : null,
    usedBytes: space?.usedBytes ?? null,
    freeBytes: space?.freeBytes ?? null,
    certificateIssued: issuedAtMs === undefined ? null : timeOf(issuedAtMs),
    certificateExpires: timeOf(expiresAtMs),
    expired: expiresAtMs <= nowMs,
    lastSeen: timeOf(status === 'up' ? nowMs : seenAtMs),
  }
}

type PeerView = ReturnType<typeof viewOf>

function fillOf({ usedBytes, freeBytes }: PeerView): string {
  if (freeBytes === null) return ''
  if (usedBytes === null) return `${formatSize(freeBytes)} free`
  if (freeBytes === 0) return 'full or draining'
  return `${Math.floor((100 * usedBytes) / (usedBytes + freeBytes))}% of ${formatSize(usedBytes + freeBytes)}`
}

function rowOf(peer: PeerView): string[] {
  const seenAtMs = Date.parse(peer.lastSeen)
  return [
    ...[peer.name, peer.roles.join(), peer.zone, peer.status],
    peer.status === 'up' ? 'now' : seenAtMs === 0 ? 'unknown' : formatTime(seenAtMs),
    fillOf(peer),
    peer.release ?? (peer.format === null ? '' : 'older'),
    `${peer.expired ? 'expired' : 'until'} ${peer.certificateExpires.slice(0, 10)}`,
    peer.approved ? `${peer.state}` : peer.state ? `${peer.state} (not approved)` : 'none reported',
    peer.vendor,
  ]
}

function describePeers(peers: readonly PeerView[]): string[] {
  const head = ['NAME', 'ROLES', 'ZONE', 'STATUS', 'LAST SEEN', 'FILL', 'RELEASE', 'CERTIFICATE', 'LAST STATE', 'TPM']
  const up = peers.filter(({ status }) => status === 'up')
  const isChecked = peers.some(({ status }) => status !== 'unchecked')
  const noAuditor =
    'No peer is an auditor, so nothing is repaired by itself: `strew authority role NAME --add auditor`.'
  return [
    ...table([head, ...peers.map(rowOf)]),
    ...(isChecked ? [`Up: ${up.length} of ${counted(peers.length, 'peer')}.`] : []),
    ...peers.flatMap(({ name, status, reason }) => (reason ? `  ${name} is ${status}: ${reason}` : [])),
    ...(peers.length > 0 && !peers.some(({ roles }) => roles.includes('auditor')) ? [noAuditor] : []),
  ]
}

export async function status(options: Options): Promise<void> {
  const folder = authorityFolder(options.dir)
  using registry = openRegistry(folder)
  for (const warning of folderWarnings(folder, registry)) warn(warning)
  const sightingOf = await sightPeers(options, registry)
  const { softwareTpms, states, revokedUsers } = registry.policy().policy
  const approved = states.map(({ name }) => name)
  const peers = registry.peers().map((peer) => viewOf(peer, sightingOf(peer.id), approved))
  registry.noteSeen(new Map(peers.map(({ peerId, lastSeen }) => [peerId, Date.parse(lastSeen)])))
  const users = registry
    .users()
    .map(({ user, admittedAtMs }) => ({ user, admitted: timeOf(admittedAtMs), revoked: revokedUsers.includes(user) }))
  report(options, { peers, users, softwareTpms }, () => [
    ...describePeers(peers),
    ...users.map(({ user, admitted, revoked }) => `${user}  ${revoked ? 'revoked' : `since ${admitted.slice(0, 10)}`}`),
    ...(softwareTpms ? [softwareTpmNotice] : []),
  ])
}
