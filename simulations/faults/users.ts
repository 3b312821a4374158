import { asBuffer, equalBytes } from '../../crypto/bytes.ts'
import { kindOf, messageOf, present, StrewError } from '../../crypto/errors.ts'
import { type PeerId, peerIdOf, type UserId, type VaultId } from '../../crypto/ids.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import type { SigningKey } from '../../crypto/signature.ts'
import { certifyDevice, openDeviceCertificate } from '../../network/device.ts'
import { Client } from '../../owner-client/client.ts'
import type { Warning } from '../../owner-client/device/session.ts'
import type { Vault } from '../../owner-client/vault.ts'
import type { Host } from './host.ts'
import type { World } from './world.ts'

const longestOperationMs = 30 * 60_000
const forkNews = /has forked|rolled back/

/** What an operation came to. Neither field is set if the device crashed under it. */
export interface Ending<T> {
  value?: T
  error?: unknown
}

/** A device, with the production client as its process. */
export class User {
  readonly host: Host
  readonly id: UserId
  readonly recoveryCode: string
  /** Whether an operation has ever failed or warned with the news of a fork. */
  toldOfFork = false
  readonly #world: World
  #client: Client | undefined

  constructor(world: World, name: string, rootKey: SigningKey) {
    const identity = world.newKey()
    const certificate = certifyDevice(rootKey, identity, 0)
    const device = openDeviceCertificate(certificate)
    const caller = { kind: 'client', id: peerIdOf(identity.publicKey), device, quotaBytes: undefined } as const
    const onWarning = ({ message, peer }: Warning) => {
      world.note(`${name} is warned: ${message}`)
      this.toldOfFork ||= forkNews.test(message)
      if (peer) checkAccusation(world, name, peer as PeerId, message)
    }
    const link = { allowsSoftwareTpms: () => true, stop: async () => {} }
    this.#world = world
    this.id = device.user
    this.recoveryCode = recoveryCodeOf(rootKey.exportSeed())
    this.host = world.add(name, 'client', identity, caller, async (host) => {
      this.#client = new Client(world.surroundingsOf(host), certificate, { onWarning }, link)
    })
  }

  get client(): Client {
    return present(this.#client)
  }

  /** The vault, after a look for it if this device's index lacks it. */
  async open(id: VaultId): Promise<Vault> {
    const vault = this.client.byId(id)
    if (!vault.open.catalog.profile.name) await vault.open.replica.sync()
    return vault
  }

  /** Runs an operation to its end or to the device's. It may fail, but only with one of Strew's own errors. */
  attempt<T>(what: string, operation: () => Promise<T>): Promise<Ending<T>> {
    const world = this.#world
    const { life, name } = this.host
    const startMs = world.scheduler.nowMs
    if (!life.alive) return Promise.resolve({})
    const { promise, resolve } = Promise.withResolvers<Ending<T>>()
    const end = (how: string, ending: Ending<T>) => {
      cancel()
      world.note(`${name} ${what}: ${how}`)
      world.count(`operations ${'value' in ending ? 'done' : 'failed'}`)
      resolve(ending)
    }
    const watch = () => {
      if (!life.alive) return end('cut off', {})
      if (world.scheduler.nowMs - startMs > longestOperationMs) world.fail('no recovery', `${name}'s ${what} hangs`)
      cancel = world.scheduler.after(2000, undefined, watch)
    }
    let cancel = world.scheduler.after(2000, undefined, watch)
    world.note(`${name} ${what} begins`)
    operation().then(
      (value) => end('done', { value }),
      (error: unknown) => {
        if (!(error instanceof StrewError)) world.fail('unforeseen error', `${name}'s ${what}: ${traceOf(error)}`)
        this.toldOfFork ||= kindOf(error) === 'damaged' && forkNews.test(messageOf(error))
        end(messageOf(error).replace(/\s+/g, ' '), { error })
      },
    )
    return promise
  }
}

export const traceOf = (error: unknown) => (error instanceof Error && error.stack) || messageOf(error)

export function checkAccusation(world: World, accuser: string, peer: PeerId, charge: string): void {
  const accused = world.hosts.get(peer)
  world.count('cheats named')
  if (!accused?.faulty) world.fail('honest peer named', `${accuser} accuses ${accused?.name ?? peer}: ${charge}`)
}

/** All the bytes that users ever wrote. Each blob starts with its number. */
export class Blobs {
  readonly #all: Uint8Array[] = []

  get count(): number {
    return this.#all.length
  }

  add(bytes: Uint8Array): number {
    asBuffer(bytes).writeUInt16BE(this.#all.length)
    return this.#all.push(bytes) - 1
  }

  at(number: number): Uint8Array {
    return Uint8Array.from(present(this.#all[number]))
  }

  /** The blobs that make up a file, or undefined if anything else is in it. */
  parse(file: Uint8Array): string | undefined {
    const numbers: number[] = []
    for (let at = 0; at < file.length || numbers.length === 0; ) {
      const number = at + 2 <= file.length ? asBuffer(file).readUInt16BE(at) : -1
      const blob = this.#all[number]
      if (!blob || !equalBytes(blob, file.subarray(at, at + blob.length))) return undefined
      numbers.push(number)
      at += blob.length
    }
    return numbers.join()
  }
}
