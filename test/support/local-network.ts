import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { decode } from 'cborg'
import { encryptionKeyOf } from '../../crypto/encryption-key.ts'
import { UnavailableError } from '../../crypto/errors.ts'
import { peerIdOf } from '../../crypto/ids.ts'
import { systemRandom } from '../../crypto/random.ts'
import { encodeRecord } from '../../crypto/record.ts'
import { SigningKey } from '../../crypto/signature.ts'
import { roleTable } from '../../daemon/roles.ts'
import { certifyDevice, openDeviceCertificate } from '../../network/device.ts'
import { Client } from '../../owner-client/client.ts'
import { systemClock } from '../../platform/clock.ts'
import { systemDisk } from '../../platform/disk.ts'

const prefixes = { storage: 'storage', keyserver: 'key', auditor: 'auditor' }
const newKey = () => new SigningKey(systemRandom(32))

/**
 * The product's peers and clients in one process, with calls passed directly instead of through libp2p, so that a test
 * can watch them, drop them or make a peer lie. Disks and SQLite are real.
 */
export class LocalNetwork {
  folder = mkdtempSync(join(tmpdir(), 'strew-local-'))
  peers = []
  timings = { auditEveryMs: 3_600_000, repairGraceMs: 3_600_000, uploadLeaseMs: 3_600_000, attestEveryMs: 3_600_000 }
  /** Added to everyone's time of day. */
  aheadMs = 0
  clock = { ...systemClock, now: () => Date.now() + this.aheadMs, elapsed: () => performance.now() + this.aheadMs }
  /** Added to one host's time of day, by its ID. */
  skewsMs = new Map()
  #clients = []
  #interceptors = new Set()
  #providers = new Map()

  static async start({ storage = 8, keyservers = 5, auditors = 0, capacityBytes = undefined, timings = {} } = {}) {
    const network = new LocalNetwork()
    Object.assign(network.timings, timings)
    for (const [role, count] of Object.entries({ storage, keyserver: keyservers, auditor: auditors })) {
      for (let i = 0; i < count; i++) await network.add(role, { capacityBytes })
    }
    return network
  }

  peer(name) {
    return this.peers.find((peer) => peer.name === name || peer.id === name)
  }

  async add(role, { capacityBytes = undefined, zone = undefined } = {}) {
    const name = `${prefixes[role]}-${this.peers.filter(({ roles }) => roles.includes(role)).length + 1}`
    const identity = newKey()
    const id = peerIdOf(identity.publicKey)
    const { publicKey: encryptionKey } = encryptionKeyOf(identity)
    const own = { identity, diskKey: systemRandom(32), dir: join(this.folder, name), capacityBytes, events: [] }
    this.peers.push({ id, name, roles: [role], zone: zone ?? name, encryptionKey, freeBytes: 0, ...own })
    await this.start(name)
    return this.peer(name)
  }

  async start(name) {
    const peer = this.peer(name)
    if (peer.running) return
    const { id, roles, encryptionKey, identity, diskKey, capacityBytes, dir, events } = peer
    const note = (event, fields) => events.push({ event, ...fields })
    const problem = (key, text) => (text ? peer.problems.set(key, text) : peer.problems.delete(key))
    peer.problems = new Map()
    peer.handlers = new Map()
    peer.place = {
      ...this.surroundings({ kind: 'peer', id, roles, encryptionKey }, identity, dir, peer.handlers),
      diskKey,
      capacityBytes,
      counter: peer.counter,
      journal: { info: note, warn: note, problem, count() {}, gauge() {} },
      announce: (freeBytes, usedBytes) => Object.assign(peer, { freeBytes, usedBytes }),
    }
    peer.running = await (await roleTable[roles[0]]())(peer.place)
  }

  async stop(...names) {
    for (const peer of names.map((name) => this.peer(name))) {
      const { running } = peer
      peer.running = undefined
      await running?.stop()
    }
  }

  /** A new user's device, or with `rootKey` another device. With `like`, the same device, on an empty disk or in `home`. */
  client({
    like = undefined,
    rootKey = like?.rootKey ?? newKey(),
    generation = 0,
    quotaBytes = undefined,
    home = mkdtempSync(join(this.folder, 'home-')),
  } = {}) {
    const identity = like?.session.identity ?? newKey()
    const certificate = like?.session.certificate ?? certifyDevice(rootKey, identity, generation)
    const device = openDeviceCertificate(certificate)
    const place = this.surroundings({ kind: 'client', id: device.device, device, quotaBytes }, identity, home)
    const warnings = []
    const link = { allowsSoftwareTpms: () => true, stop: async () => {} }
    const client = new Client(place, certificate, { onWarning: (warning) => warnings.push(warning) }, link)
    this.#clients.push(client)
    return Object.assign(client, { rootKey, home, warnings })
  }

  scratch() {
    return mkdtempSync(join(this.folder, 'scratch-'))
  }

  /**
   * Passes every call through `interceptor(call, next)` until the result is disposed of. A call has `from`, `to`,
   * `method` such as "pieces.read", `request` and `body`, which may be changed. `next()` gives `{ reply, error, body }`.
   */
  intercept(interceptor) {
    this.#interceptors.add(interceptor)
    return { [Symbol.dispose]: () => this.#interceptors.delete(interceptor) }
  }

  /** The peer takes calls and never answers, as a stopped process does. */
  freeze(name) {
    return this.intercept((call, next) => (call.to === this.peer(name).id ? new Promise(() => {}) : next()))
  }

  async #call(caller, to, service, { head, body }, signal) {
    const [, { method, request }] = decode(head)
    const call = { from: caller.id, to, method: `${service}.${method}`, request, body: Buffer.concat(body) }
    const deliver = async () => {
      await setImmediate()
      const handler = this.peer(to)?.running && this.peer(to).handlers.get(service)
      if (!handler) throw new UnavailableError('connection refused')
      const answer = await handler(
        { head: encodeRecord({ method, request: call.request }), body: Buffer.from(call.body) },
        caller,
        signal,
      )
      return { ...decode(answer.head)[1], body: Buffer.concat(answer.body) }
    }
    const chain = [...this.#interceptors].reduce((next, interceptor) => () => interceptor(call, next), deliver)
    const { reply, error, body: bytes = new Uint8Array(0) } = await chain()
    return { head: encodeRecord({ reply, error }), body: Buffer.from(bytes) }
  }

  surroundings(caller, identity, folder, handlers = new Map()) {
    const report = ({ id, name, roles, zone, encryptionKey, freeBytes, usedBytes, format = 2, revoked, running }) => {
      const isFull = roles.includes('storage') && freeBytes === 0
      const state = revoked ? 'refused' : !running ? 'unreachable' : isFull ? 'full' : 'ready'
      const reason = running ? null : 'connection refused'
      return { id, name, roles, zone, encryptionKey, freeBytes, usedBytes, format, revoked, state, reason }
    }
    const { clock } = this
    const providers = (topic) => this.#providers.get(topic) ?? this.#providers.set(topic, new Set()).get(topic)
    return {
      identity,
      clock: {
        now: () => clock.now() + (this.skewsMs.get(caller.id) ?? 0),
        elapsed: () => clock.elapsed(),
        after: (delayMs, action) => clock.after(delayMs, action),
      },
      random: systemRandom,
      disk: systemDisk(folder),
      timings: () => this.timings,
      transport: {
        self: caller.id,
        call: (to, service, request, signal) => this.#call(caller, to, service, request, signal),
        serve: async (service, handler) => {
          handlers.set(service, handler)
          return async () => void handlers.delete(service)
        },
      },
      directory: {
        ready: async (role) =>
          this.peers.map(report).filter(({ roles, state }) => roles.includes(role) && state === 'ready'),
        survey: async () => this.peers.map(report),
        known: (id) => this.peer(id) && report(this.peer(id)),
        provide: async (topic) => void providers(topic).add(caller.id),
        withdraw: async (topic) => void providers(topic).delete(caller.id),
        providers: async (topic) => [...providers(topic)],
      },
    }
  }

  async [Symbol.asyncDispose]() {
    this.#interceptors.clear()
    await Promise.all(this.#clients.map((client) => client.close()))
    await this.stop(...this.peers.map(({ name }) => name))
    rmSync(this.folder, { recursive: true, force: true })
  }
}
