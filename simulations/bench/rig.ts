import { createReadStream, readdirSync, statSync } from 'node:fs'
import { open, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { DamagedError } from '../../crypto/errors.ts'
import { sha256Of } from '../../crypto/hash.ts'
import { seededRandom } from '../../crypto/random.ts'
import type { Client } from '../../owner-client/client.ts'
import { initClient } from '../../owner-client/init.ts'
import { openClient } from '../../owner-client/open-client.ts'
import type { VaultOptions } from '../../owner-client/tasks/create-vault.ts'
import { type DevnetPeer, ThrowAwayDevnet } from '../devnet/devnet.ts'
import { cpuSecondsOf, type RunOptions, runMeasured } from './processes.ts'
import type { Result } from './results.ts'

export interface Settings {
  /** Of the large file. */
  sizeBytes: number
  runs: number
}

export type Case = (settings: Settings) => AsyncGenerator<Result>

export interface Sample {
  path: string
  bytes: number
  sha256: string
}

/** The space that the files under some folders take on the disk. */
export function bytesUnder(folders: readonly string[]): number {
  return folders
    .flatMap((folder) => readdirSync(folder, { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isFile())
    .reduce(
      (sum, entry) =>
        sum + 512 * (statSync(join(entry.parentPath, entry.name), { throwIfNoEntry: false })?.blocks ?? 0),
      0,
    )
}

/** A default network, with one user. */
export class Rig implements AsyncDisposable {
  readonly devnet = new ThrowAwayDevnet()
  readonly home = this.path('home')
  #recoveryCode = ''
  #vaults = 0

  static async start(): Promise<Rig> {
    const rig = new Rig()
    await rig.devnet.up()
    rig.#recoveryCode = (await initClient(await rig.devnet.invite(), { home: rig.home })).recoveryCode
    return rig
  }

  path(name: string): string {
    return join(this.devnet.folder, name)
  }

  get peers(): DevnetPeer[] {
    return this.devnet.status().peers
  }

  /** A file of bytes that neither compress nor repeat. */
  async sample(bytes: number): Promise<Sample> {
    const path = this.path(`sample-${bytes}`)
    const random = seededRandom(bytes)
    await using file = await open(path, 'w')
    for (let at = 0; at < bytes; at += 2 ** 22) await file.writeFile(random(Math.min(2 ** 22, bytes - at)))
    await file.sync()
    return { path, bytes, sha256: await sha256Of(createReadStream(path)) }
  }

  async withClient<T>(work: (client: Client) => Promise<T>): Promise<T> {
    await using client = await openClient({ home: this.home })
    return await work(client)
  }

  /** A vault for one run, so that no run finds the data of another. Its space is freed when it is disposed of. */
  async vault(options: VaultOptions = {}) {
    const name = `bench-${++this.#vaults}`
    await this.withClient((client) => client.createVault(name, options))
    const remove = async (client: Client) =>
      client.removeVault(await client.vault(name), { recoveryCode: this.#recoveryCode })
    return { name, [Symbol.asyncDispose]: async () => void (await this.withClient(remove)) }
  }

  /** Runs a command. `cpuSeconds` is that of the client and the peers together. */
  async strew(args: readonly string[], options: RunOptions = {}) {
    const pids = this.peers.flatMap(({ pid }) => pid ?? [])
    const peersCpu = () => pids.reduce((sum, pid) => sum + cpuSecondsOf(pid), 0)
    const before = peersCpu()
    const outcome = await runMeasured(args, { ...options, env: { STREW_HOME: this.home, ...options.env } })
    return { ...outcome, cpuSeconds: outcome.cpuSeconds + peersCpu() - before }
  }

  /** Fetches a file with `strew get`, and checks every byte once the clock has stopped. */
  async get(remote: string, sample: Sample, options?: RunOptions) {
    const copy = this.path('copy')
    const outcome = await this.strew(['get', remote, copy], options)
    if ((await sha256Of(createReadStream(copy))) !== sample.sha256) throw new DamagedError(`${remote} came back wrong`)
    await rm(copy)
    return outcome
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.devnet[Symbol.asyncDispose]()
  }
}
