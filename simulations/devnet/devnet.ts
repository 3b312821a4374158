import { mkdtempSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { releasePcr } from '../../crypto/attestation/evidence.ts'
import { utf8 } from '../../crypto/bytes.ts'
import { ConflictError, InvalidError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { openRegistry } from '../../daemon/authority-folder.ts'
import { type NodeStatus, statusIn } from '../../daemon/status.ts'
import { changeSetting } from '../../network/authority/amendments.ts'
import type { Authority } from '../../network/authority/authority.ts'
import { lockFolder } from '../../network/authority/folder-lock.ts'
import { certificateOf } from '../../network/authority/peer-folder.ts'
import { Registry } from '../../network/authority/registry.ts'
import { thisRelease } from '../../network/authority/release.ts'
import { invitationFile } from '../../network/membership/invitation.ts'
import { type Role, roles } from '../../network/transport.ts'
import { systemClock } from '../../platform/clock.ts'
import { systemDisk } from '../../platform/disk.ts'
import { openTpm } from '../../platform/tpm/open.ts'
import { softwareTcti, stopSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'
import { allSettled, type BootOptions, bootAuthority, bootPeers, type DevnetEvent, placeAuthority } from './boot.ts'
import { approveRelease, foundAuthority, unlockAuthority } from './development-authority.ts'
import { Layout, type PeerMember } from './layout.ts'
import { inTurn, removeAtExit } from './processes.ts'

export type { DevnetEvent }

const defaultCounts: Record<Role, number> = { storage: 8, keyserver: 5, auditor: 1 }
const maxPeersOfRole = 128

export interface DevnetOptions {
  /** Whether the daemons and TPMs that this object starts die with this process, however it ends. */
  tethered?: boolean
  onEvent?: (event: DevnetEvent) => void
}

/** A count adds peers up to that many, and never removes one. A new network has 8, 5 and 1 unless told otherwise. */
export interface Shape {
  storage?: number | undefined
  keyservers?: number | undefined
  auditors?: number | undefined
  /** Spreads new peers over this many zones. Otherwise each is a zone of its own. */
  zones?: number | undefined
  capacityBytes?: number | undefined
  /** Changes to the policy, each `KEY=VALUE`. */
  settings?: readonly string[] | undefined
}

export interface DevnetPeer {
  name: string
  roles: Role[]
  /** Null only for a peer whose enrolment was cut short. */
  peerId: PeerId | null
  pid: number | null
  dir: string
  running: boolean
  log: string
}

export interface DevnetStatus {
  peers: DevnetPeer[]
  authority: { pid: number | null; dir: string; running: boolean; log: string; passphraseFile: string }
  softwareTpms: boolean
}

function describe({ name, role, folder, process, dir, logFile }: PeerMember): DevnetPeer {
  const pid = process.pid ?? null
  const peerId = folder.peerId() ?? null
  const roles = peerId ? certificateOf(folder.enrolment()).roles : [role]
  return { name, roles, peerId, pid, dir, running: pid !== null, log: logFile }
}

function hasExpired({ folder }: PeerMember): boolean {
  return folder.peerId() !== undefined && certificateOf(folder.enrolment()).expiresAtMs <= systemClock.now()
}

/** A real network on loopback: a daemon and a software TPM for each peer, and the authority beside them. */
export class Devnet {
  readonly folder: string
  readonly #layout: Layout
  readonly #boot: BootOptions

  constructor(folder: string, { tethered = false, onEvent = () => {} }: DevnetOptions = {}) {
    this.folder = resolve(folder)
    this.#layout = new Layout(this.folder)
    this.#boot = { layout: this.#layout, tethered, onEvent }
  }

  /** Creates the network or restarts it with its data, and returns when every peer is ready. */
  async up(shape: Shape = {}): Promise<DevnetStatus> {
    const layout = this.#layout
    const counts = { storage: shape.storage, keyserver: shape.keyservers, auditor: shape.auditors }
    for (const count of Object.values(counts)) {
      if (count === undefined || (Number.isInteger(count) && count >= 0 && count <= maxPeersOfRole)) continue
      throw new InvalidError(`a development network has from 0 to ${maxPeersOfRole} peers of each role, not ${count}`)
    }
    const release = await thisRelease()
    const amendments = [approveRelease(release), ...(shape.settings ?? []).map(changeSetting)]
    using _lock = lockFolder(systemDisk(this.folder), `another \`strew devnet up\` is at work in ${this.folder}`)
    await placeAuthority(layout)
    using registry = new Registry(systemDisk(layout.authority.dir))
    const authority = await (registry.founded
      ? unlockAuthority(layout, registry)
      : foundAuthority(layout, registry, amendments))
    authority.amend(...amendments)

    const existing = layout.peers()
    for (const role of roles) {
      const wanted = counts[role] ?? (existing.length === 0 ? defaultCounts[role] : 0)
      for (let have = existing.filter((peer) => peer.role === role).length; have < wanted; have++) layout.newPeer(role)
    }
    const { zones, capacityBytes } = shape
    const zoneOf = zones ? (peer: PeerMember) => `zone-${((peer.number - 1) % zones) + 1}` : undefined
    const options = { ...this.#boot, capacityBytes, zoneOf }
    // A peer whose certificate ran out while the network was off renews it as it boots.
    if (existing.some(hasExpired)) await bootAuthority(options)
    await allSettled([bootAuthority(options), bootPeers(layout.peers(), authority, release, options)])
    return this.status()
  }

  status(): DevnetStatus {
    const { authority, passphraseFile } = this.#layout
    this.#layout.checkExists()
    using registry = openRegistry(authority.dir)
    const pid = authority.process.pid ?? null
    return {
      peers: this.#layout.peers().map(describe),
      authority: { pid, dir: authority.dir, running: pid !== null, log: authority.logFile, passphraseFile },
      softwareTpms: registry.policy().policy.softwareTpms,
    }
  }

  /** What a peer says of itself and of the quotes that it has checked. */
  nodeStatus(name: string): Promise<NodeStatus> {
    return statusIn(this.#layout.peer(name).folder)
  }

  /** Unlocks the authority for `work`. Its server need not be running. */
  async withAuthority<T>(work: (authority: Authority) => T | Promise<T>): Promise<T> {
    this.#layout.checkExists()
    using registry = openRegistry(this.#layout.authority.dir)
    return await work(await unlockAuthority(this.#layout, registry))
  }

  #bootPeer(choose: () => PeerMember, options: Partial<BootOptions> = {}): Promise<DevnetPeer> {
    return this.withAuthority(async (authority) => {
      const release = await thisRelease()
      authority.amend(approveRelease(release))
      const peer = choose()
      await bootPeers([peer], authority, release, { ...this.#boot, ...options })
      return describe(peer)
    })
  }

  add(role: Role, { zone, capacityBytes }: { zone?: string | undefined; capacityBytes?: number | undefined } = {}) {
    return this.#bootPeer(() => this.#layout.newPeer(role), { capacityBytes, zoneOf: zone ? () => zone : undefined })
  }

  /** The text of an invitation for one user. */
  invite({ quotaBytes }: { quotaBytes?: number | undefined } = {}): Promise<string> {
    return this.withAuthority((authority) => invitationFile.format(authority.inviteUser({ quotaBytes })))
  }

  /** A power cut: neither the daemon nor its TPM gets to finish anything. `authority` names the authority. */
  async stop(name: string): Promise<void> {
    if (name === 'authority') return this.#layout.authority.process.end('SIGKILL')
    await this.#end(this.#layout.peer(name), 'SIGKILL')
  }

  async #end(peer: PeerMember, signal: 'SIGTERM' | 'SIGKILL'): Promise<void> {
    await peer.process.end(signal)
    await stopSoftwareTpm(peer.tpmFolder)
  }

  /** A boot. It returns when the peer is ready. */
  async start(name: string): Promise<void> {
    if (name !== 'authority') return void (await this.#bootPeer(() => this.#layout.peer(name)))
    this.#layout.checkExists()
    await placeAuthority(this.#layout)
    await bootAuthority(this.#boot)
  }

  /** Measures something unapproved into a running peer's TPM. Only a boot undoes it. */
  async tamper(name: string): Promise<void> {
    const peer = this.#layout.peer(name)
    if (!peer.process.pid)
      throw new ConflictError(`${peer.name} is not running. Run \`strew devnet start ${peer.name}\`.`)
    await inTurn(async () => {
      const tpm = await openTpm(softwareTcti(peer.tpmFolder))
      await tpm.extendPcr(releasePcr, utf8('an unapproved measurement')).finally(() => tpm.close())
    })
  }

  /** Stops everything and keeps the data. With SIGKILL it is a power cut to all. */
  async down(signal: 'SIGTERM' | 'SIGKILL' = 'SIGTERM'): Promise<void> {
    const peers = this.#layout.peers().map((peer) => this.#end(peer, signal))
    await allSettled([this.#layout.authority.process.end(signal), ...peers])
  }
}

/** A network in a temporary folder. Neither its processes nor its folder outlive this process, even on SIGKILL. */
export class ThrowAwayDevnet extends Devnet {
  readonly #cancelRemoval = removeAtExit(this.folder)

  constructor(options: Pick<DevnetOptions, 'onEvent'> = {}) {
    super(mkdtempSync(join(tmpdir(), 'strew-')), { ...options, tethered: true })
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.down('SIGKILL')
    await rm(this.folder, { recursive: true, force: true, maxRetries: 3 })
    await this.#cancelRemoval()
  }
}
