import { createHash } from 'node:crypto'
import { encryptionKeyOf } from '../../crypto/encryption-key.ts'
import { type PeerId, peerIdOf } from '../../crypto/ids.ts'
import { newestFormat } from '../../crypto/record.ts'
import { SigningKey } from '../../crypto/signature.ts'
import { startKeyServer } from '../../keyserver/index.ts'
import type { Directory, PeerReport } from '../../network/directory.ts'
import type { Fields, PeerSurroundings, Surroundings, Timings } from '../../network/surroundings.ts'
import type { Caller, Role } from '../../network/transport.ts'
import { startAuditor } from '../../node/auditor/index.ts'
import { startStoragePeer } from '../../node/storage/index.ts'
import { Dice } from '../experiments/dice.ts'
import { VirtualDisk } from './disk.ts'
import type { Host } from './host.ts'
import { Scheduler } from './scheduler.ts'
import { Wire } from './wire.ts'

const startOfTimeMs = Date.UTC(2030, 0)
const prefixes = { storage: 'storage', keyserver: 'key', auditor: 'auditor' }
const starters = { storage: startStoragePeer, keyserver: startKeyServer, auditor: startAuditor }

export const timings: Timings = {
  auditEveryMs: 40_000,
  repairGraceMs: 40_000,
  uploadLeaseMs: 60_000,
  attestEveryMs: 3_600_000,
}

export type Check =
  | 'lost write'
  | 'wrong bytes'
  | 'not linearizable'
  | 'decided twice'
  | 'forged entry'
  | 'share for an outsider'
  | 'live piece freed'
  | 'honest peer named'
  | 'fork not reported'
  | 'not mended'
  | 'not healed'
  | 'seat taken unjustly'
  | 'status flatters'
  | 'no recovery'
  | 'not quiet'
  | 'unforeseen error'

export interface Violation {
  check: Check
  atMs: number
  detail: string
}

/** The hosts of one run, with their clock, network and directory, and the record of what happened. */
export class World {
  readonly scheduler = new Scheduler()
  readonly hosts = new Map<PeerId, Host>()
  readonly wire: Wire
  readonly timings = { ...timings }
  /** A key server that no list names, and that says that it is draining, so that it has no right to any seat. */
  outsider: Host | undefined
  readonly counts: Record<string, number> = {}
  /** The first one ends the run. */
  violation: Violation | undefined
  onJournal: (host: Host, event: string, fields: Fields) => void = () => {}
  readonly #seed: string
  readonly #dice: Dice
  readonly #trace: ((line: string) => void) | undefined
  readonly #fingerprint = createHash('sha256')
  readonly #providers = new Map<string, Set<PeerId>>()
  #lives = 0

  constructor(seed: string, trace: ((line: string) => void) | undefined) {
    this.#seed = seed
    this.#trace = trace
    this.#dice = this.dice('hosts')
    this.wire = new Wire(this.scheduler, this.dice('wire'), this.hosts)
  }

  dice(...name: (string | number)[]): Dice {
    return new Dice(this.#seed, 'faults', ...name)
  }

  count(what: string): void {
    this.counts[what] = (this.counts[what] ?? 0) + 1
  }

  trace(text: string): void {
    this.#trace?.(`${(this.scheduler.nowMs / 1000).toFixed(3)} ${text}`)
  }

  /** Adds to the trace, and to the fingerprint by which two runs are compared. */
  note(text: string): void {
    this.#fingerprint.update(`${this.scheduler.nowMs} ${text}`)
    this.trace(text)
  }

  get fingerprint(): string {
    return this.#fingerprint.copy().digest('hex').slice(0, 16)
  }

  fail(check: Check, detail: string): void {
    this.trace(`FAILED ${check}: ${detail}`)
    this.violation ??= { check, atMs: Math.round(this.scheduler.nowMs), detail }
  }

  withRole(role: Host['role']): Host[] {
    return [...this.hosts.values()].filter((host) => host.role === role)
  }

  newKey(): SigningKey {
    return new SigningKey(this.#dice.random(32))
  }

  add(name: string, role: Host['role'], identity: SigningKey, caller: Caller, boot: (host: Host) => Promise<unknown>) {
    const host: Host = {
      ...{ name, id: caller.id, role, identity, caller, disk: new VirtualDisk(), life: { alive: false } },
      ...{
        handlers: new Map(),
        freeBytes: 0,
        usedBytes: 0,
        skewMs: 0,
        counter: undefined,
        side: 0,
        faulty: false,
        wasAway: false,
      },
      async boot() {
        this.life = { alive: true }
        this.handlers = new Map()
        await boot(this)
      },
    }
    this.hosts.set(host.id, host)
    return host
  }

  addPeer(role: Role, capacityBytes?: number): Host {
    const identity = this.newKey()
    const { publicKey: encryptionKey } = encryptionKeyOf(identity)
    const caller: Caller = { kind: 'peer', id: peerIdOf(identity.publicKey), roles: [role], encryptionKey }
    const diskKey = this.#dice.random(32)
    return this.add(`${prefixes[role]}-${this.withRole(role).length + 1}`, role, identity, caller, (host) => {
      const write = (event: string, fields: Fields = {}) => {
        this.note(`${host.name} logs ${event} ${JSON.stringify(fields)}`)
        this.onJournal(host, event, fields)
      }
      const place: PeerSurroundings = {
        ...this.surroundingsOf(host),
        diskKey,
        journal: { info: write, warn: write, problem() {}, count() {}, gauge() {} },
        capacityBytes,
        counter: {
          read: async () => host.counter,
          async advance() {
            host.counter = (host.counter ?? 0) + 1
            return host.counter
          },
        },
        announce: (freeBytes, usedBytes) => void Object.assign(host, { freeBytes, usedBytes }),
      }
      return starters[role](place)
    })
  }

  crash(host: Host): void {
    host.life.alive = false
    host.wasAway = true
    host.disk.cutPower()
  }

  /** For the process that is running on a host now. */
  surroundingsOf(host: Host): Surroundings {
    const { scheduler } = this
    const { life } = host
    return {
      identity: host.identity,
      clock: {
        now: () => Math.floor(startOfTimeMs + scheduler.nowMs + host.skewMs),
        elapsed: () => scheduler.nowMs,
        after: (delayMs, action) => scheduler.after(delayMs, life, action),
      },
      random: this.dice('process', this.#lives++).random,
      disk: host.disk.mount(() => scheduler.sleep(this.#dice.wait(1 / 2), life)),
      timings: () => this.timings,
      transport: this.wire.transportOf(host),
      directory: this.#directoryOf(host),
    }
  }

  #directoryOf(asker: Host): Directory {
    const known = (id: PeerId): PeerReport | undefined => {
      const host = this.wire.faceOf(id, asker)
      if (host?.caller.kind !== 'peer') return undefined
      const { name, freeBytes, usedBytes, caller } = host
      const isFull = host.role === 'storage' && freeBytes === 0
      const state = !this.wire.reaches(asker, host) ? 'unreachable' : isFull ? 'full' : 'ready'
      return {
        id,
        name,
        roles: caller.roles,
        zone: name,
        encryptionKey: caller.encryptionKey,
        freeBytes,
        usedBytes,
        format: newestFormat,
        state,
        reason: null,
      }
    }
    const all = () => [...this.hosts.keys()].flatMap((id) => known(id) ?? [])
    const providersOf = (topic: string) => {
      const providers = this.#providers.get(topic) ?? new Set()
      this.#providers.set(topic, providers)
      return providers
    }
    return {
      known,
      ready: async (role) =>
        all().filter(({ id, roles, state }) => roles.includes(role) && state === 'ready' && id !== this.outsider?.id),
      survey: async () => all(),
      provide: async (topic) => void providersOf(topic).add(asker.id),
      withdraw: async (topic) => void providersOf(topic).delete(asker.id),
      providers: async (topic) => [...providersOf(topic)],
    }
  }

  close(): void {
    for (const host of this.hosts.values()) {
      host.disk.close()
      host.twin?.disk.close()
    }
  }
}
