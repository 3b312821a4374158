import { existsSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import * as z from 'zod'
import type { ReleaseEvent } from '../../crypto/attestation/evidence.ts'
import { present } from '../../crypto/errors.ts'
import { type PeerId, peerIdOf } from '../../crypto/ids.ts'
import { consultPeers, publishPolicy } from '../../daemon/authority-folder.ts'
import { authorityConfigFile, nodeConfigFile, readAuthorityConfig, readNodeConfig } from '../../daemon/config.ts'
import { askDaemon } from '../../daemon/control.ts'
import { enrol } from '../../daemon/enrol.ts'
import { type NodeStatus, statusSchema } from '../../daemon/status.ts'
import type { Authority } from '../../network/authority/authority.ts'
import { AuthorityDesk } from '../../network/authority/desk.ts'
import { parseDuration } from '../../platform/quantities.ts'
import { softwareTcti, startSoftwareTpm, stopSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'
import type { Layout, PeerMember } from './layout.ts'
import { Ports } from './ports.ts'
import { inTurn } from './processes.ts'

const statusWithinMs = 10_000
const voucherLifeMs = parseDuration('1h')

export type DevnetEvent =
  | { kind: 'enrolled'; name: string; peerId: PeerId }
  /** The peer called `by` checked this peer's quote in a handshake. One for each peer that a call starts. */
  | { kind: 'accepted'; name: string; peerId: PeerId; state: string; by: string }

export interface BootOptions {
  layout: Layout
  tethered: boolean
  onEvent(event: DevnetEvent): void
  /** Replaces the capacity of the storage peers that start. */
  capacityBytes?: number | undefined
  /** For peers that enrol now. */
  zoneOf?: ((peer: PeerMember) => string) | undefined
}

/** Like Promise.all, but nothing is still running when it throws. */
export async function allSettled<T>(tasks: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(tasks)
  return Promise.all(tasks)
}

async function addressOfPeer({ dir }: PeerMember): Promise<string | undefined> {
  return existsSync(join(dir, nodeConfigFile)) ? (await readNodeConfig(dir)).listen[0] : undefined
}

async function addressOfAuthority({ authority: { dir } }: Layout): Promise<string | undefined> {
  return existsSync(join(dir, authorityConfigFile)) ? (await readAuthorityConfig(dir)).listen[0] : undefined
}

async function portsOf(layout: Layout): Promise<Ports> {
  const addresses = await Promise.all([addressOfAuthority(layout), ...layout.peers().map(addressOfPeer)])
  return new Ports(addresses.filter((address) => address !== undefined))
}

/** Gives the authority an address that is free, unless it is running on one. */
export async function placeAuthority(layout: Layout): Promise<void> {
  if (layout.authority.process.pid) return
  const previous = await addressOfAuthority(layout)
  const address = await (await portsOf(layout)).take(previous)
  if (address !== previous) await layout.authority.configure({ listen: [address] })
}

export async function bootAuthority({ layout, tethered }: BootOptions): Promise<void> {
  const { authority, passphraseFile } = layout
  using _lock = authority.lock()
  if (!authority.process.pid)
    await authority.launch(['authority', 'serve', '--passphrase-file', passphraseFile], tethered)
  await authority.ready(z.unknown())
}

/** The same enrolment as `node enroll` runs, with the authority in this process. */
async function enrolPeer(peer: PeerMember, authority: Authority, release: ReleaseEvent, options: BootOptions) {
  const { developmentVendor } = await import('../../platform/tpm/software/vendor.ts')
  const { name, role, folder } = peer
  const config = await readNodeConfig(peer.dir)
  await (await developmentVendor(options.layout.vendorFolder)).manufacture(config.tpm)
  // If the authority has the peer, an earlier enrolment was cut short, and the sealed identity needs no voucher.
  const known = authority.options.registry.peers().some((enrolled) => enrolled.name === name)
  const voucher = known
    ? { ...authority.contact(), secret: new Uint8Array(32) }
    : authority.invitePeer({ name, roles: [role], zone: options.zoneOf?.(peer) ?? name }, voucherLifeMs)
  await enrol({
    ...{ folder, config, voucher, release },
    reach: (identity, business) => business(new AuthorityDesk(authority, peerIdOf(identity.publicKey))),
  })
  options.onEvent({ kind: 'enrolled', name, peerId: present(folder.peerId()) })
}

/** Powers the TPM, and leaves the peer enrolled, on a free port that the authority knows of. */
async function prepare(
  peer: PeerMember,
  address: string,
  authority: Authority,
  release: ReleaseEvent,
  options: BootOptions,
) {
  const { capacityBytes, tethered } = options
  await peer.configure({
    tpm: softwareTcti(peer.tpmFolder),
    listen: [address],
    authority: [...authority.options.addresses],
    ...(peer.role === 'storage' && capacityBytes !== undefined && { capacity: capacityBytes }),
  })
  await startSoftwareTpm(peer.tpmFolder, { detached: !tethered })
  const peerId = peer.folder.peerId()
  if (!peerId) return enrolPeer(peer, authority, release, options)
  const enrolment = peer.folder.enrolment()
  const reported = { ...enrolment.reported, addresses: [address] }
  // The news holds the policy that approves this release, so the peer boots whoever else is up.
  const news = await new AuthorityDesk(authority, peerId).checkIn(reported)
  await peer.folder.saveEnrolment({ ...enrolment, ...news, reported })
}

/** A peer asks just one bootstrap peer for the rest. Were that one starting too, the two might form a network apart. */
async function introduce({ folder }: PeerMember, ready: readonly PeerMember[]): Promise<void> {
  const enrolment = folder.enrolment()
  const ids = ready.map((peer) => peer.folder.peerId())
  const bootstrap = enrolment.bootstrap.filter((address) => ids.some((id) => id && address.endsWith(id)))
  if (bootstrap.length > 0) await folder.saveEnrolment({ ...enrolment, bootstrap })
}

/** Reports each peer in `waiting` that this daemon has accepted, and takes it out. */
function reportAccepted({ name: by, daemon }: NodeStatus, waiting: Set<string>, options: BootOptions): void {
  for (const accepted of daemon?.accepted ?? []) {
    if (waiting.delete(accepted.name)) options.onEvent({ kind: 'accepted', ...accepted, by })
  }
}

/** The last peers to start were accepted after the others had said they were ready, so ask those again. */
async function reportRemaining(waiting: Set<string>, options: BootOptions): Promise<void> {
  const done = new AbortController()
  const signal = AbortSignal.any([done.signal, AbortSignal.timeout(statusWithinMs)])
  const running = options.layout.peers().filter((peer) => peer.process.pid)
  await Promise.allSettled(
    running.map(async ({ dir }) => {
      reportAccepted(await askDaemon(dir, { command: 'ready' }, statusSchema, signal), waiting, options)
      if (waiting.size === 0) done.abort()
    }),
  )
}

/** Boots those of `wanted` that are not running, and returns when all of them are ready. */
export async function bootPeers(
  wanted: readonly PeerMember[],
  authority: Authority,
  release: ReleaseEvent,
  options: BootOptions,
): Promise<void> {
  const { layout, tethered } = options
  using locks = new DisposableStack()
  for (const peer of wanted) locks.use(peer.lock())
  const starting = wanted.filter((peer) => !peer.process.pid)
  const waiting = new Set(starting.map(({ name }) => name))
  const ports = await portsOf(layout)
  const unready = new Set(waiting)
  const failures: unknown[] = []
  const boot = async (peer: PeerMember) => {
    try {
      const address = await ports.take(await addressOfPeer(peer))
      await inTurn(() => prepare(peer, address, authority, release, options))
      await introduce(
        peer,
        layout.peers().filter((other) => other.process.pid && !unready.has(other.name)),
      )
      await peer.launch(['node', 'run'], tethered)
      reportAccepted(await peer.ready(statusSchema), waiting, options)
      unready.delete(peer.name)
    } catch (error) {
      // One peer with a broken folder must not keep the others down.
      failures.push(error)
      if (!peer.process.pid) await stopSoftwareTpm(peer.tpmFolder)
    }
  }
  // Peers that start together dial each other both ways, which doubles the handshakes. So they start a few at a time,
  // and the first alone, for the rest to join.
  const queue = starting.values()
  const work = async () => {
    for (const peer of queue) await boot(peer)
  }
  const first = queue.next().value
  if (first) await boot(first)
  await allSettled(Array.from({ length: availableParallelism() + 1 }, work))
  if (failures.length > 0) throw failures[0]
  await allSettled(wanted.filter((peer) => !starting.includes(peer)).map((peer) => peer.ready(statusSchema)))

  await reportRemaining(waiting, options)
  // A peer that starts brings the newest policy to the others in its handshakes.
  if (starting.length === 0 && (await consultPeers(authority, () => {}))) await publishPolicy(authority)
}
