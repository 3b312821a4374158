import assert from 'node:assert/strict'
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import { DeniedError } from '../../crypto/errors.ts'
import { encodeRecord } from '../../crypto/record.ts'
import { shapeOf } from '../../crypto/segment.ts'
import { call } from '../../network/rpc.ts'
import { PieceReader, PieceWriter, pathOf } from '../../node/storage/piece-file.ts'
import { auditorMethods } from '../../protocol/audit/protocol.ts'
import { addressOf } from '../../protocol/log/protocol.ts'
import { LocalNetwork } from './local-network.ts'

export const MiB = 2 ** 20
export const same = (actual, expected) => assert.ok(Buffer.from(expected).equals(actual), 'the bytes differ')

/** A network with one owner and one vault. A threshold of 2 of 3 keeps the group arithmetic short. */
export class Scene {
  network
  client
  vault

  static async start(shape = {}, options = {}) {
    const scene = new Scene()
    await scene.startNetwork(shape)
    await scene.create(options)
    return scene
  }

  async startNetwork(shape) {
    this.network = await LocalNetwork.start({ keyservers: 3, ...shape })
  }

  async create(options = {}) {
    this.client = this.network.client()
    this.vault = await this.client.createVault('files', { threshold: { t: 2, m: 3 }, ...options })
  }

  get open() {
    return this.vault.open
  }

  /** Stores bytes that fit one segment, and returns its ID. */
  async put(path, bytes) {
    return (await this.vault.put(path, bytes)).content[0].segment
  }

  async placement(id) {
    await this.open.log.sync()
    return this.open.downloader.locate(id)
  }

  /** The pieces of a segment, by row. */
  async pieces(id) {
    const segment = await this.placement(id)
    return segment.holders
      .toSorted((a, b) => a.point - b.point)
      .map(({ peer, point }) => {
        const name = { vault: this.open.id, segment, point }
        const host = this.network.peer(peer)
        return { peer, point, name, host, shape: shapeOf(segment), file: join(host.dir, pathOf(name)) }
      })
  }

  /** How many files of a segment are on the disks of the running peers. */
  filesOf(id) {
    const folders = this.network.peers
      .filter(({ running }) => running)
      .map(({ dir }) => join(dir, 'pieces', this.open.id))
    return folders
      .flatMap((folder) => (existsSync(folder) ? readdirSync(folder) : []))
      .filter((file) => file.startsWith(id)).length
  }

  /** Records every call, with its answer, until it is disposed of. */
  record() {
    const calls = []
    const interception = this.network.intercept(async (call, next) => {
      const answer = await next()
      calls.push({ ...call, ...answer, replyBytes: encodeRecord({ reply: answer.reply }).length })
      return answer
    })
    const of = (method) => calls.filter((call) => call.method === method)
    const bytesRead = (filter = (_) => true) =>
      of('pieces.read')
        .filter(filter)
        .reduce((sum, { body }) => sum + body.length, 0)
    return { of, bytesRead, calls, ...interception }
  }

  /** Wakes an auditor, and returns when it has finished a round that began after the call. */
  async round(auditor) {
    const rounds = () => auditor.rounds ?? 0
    const { journal } = auditor.place
    journal.count = (name) => Object.assign(auditor, { rounds: rounds() + Number(name === 'audit_rounds_total') })
    const { place } = this.network.peer('key-1')
    // One may be under way, so the second is the first that is sure to count.
    for (const wanted of [rounds() + 1, rounds() + 2]) {
      await call(place, auditor.id, auditorMethods.wake, addressOf(this.open.log.state))
      while (rounds() < wanted) await pause(5)
    }
  }

  /** Has `verifier` refuse a peer's proof, as its host does after a failed quote. */
  refuse(peer, verifier) {
    const { directory } = verifier.place
    const { known } = directory
    directory.known = (id) => (id === peer ? { ...known(id), state: 'refused' } : known(id))
    const interception = this.network.intercept((one, next) =>
      one.to === peer ? Promise.reject(new DeniedError('PCR 15 is not in an approved state')) : next(),
    )
    return {
      [Symbol.dispose]() {
        directory.known = known
        interception[Symbol.dispose]()
      },
    }
  }

  /** Has one peer follow other timings than the rest, from its next start. */
  async startWith(peer, timings) {
    const usual = this.network.surroundings
    this.network.surroundings = (...given) => ({
      ...usual.apply(this.network, given),
      timings: () => ({ ...this.network.timings, ...timings }),
    })
    await this.network.start(peer).finally(() => Object.assign(this.network, { surroundings: usual }))
  }

  [Symbol.asyncDispose]() {
    return this.network[Symbol.asyncDispose]()
  }
}

export function flipBit(file, at) {
  const bytes = readFileSync(file)
  bytes[at < 0 ? bytes.length + at : at] ^= 1
  writeFileSync(file, bytes)
}

/** Damages one stripe of a piece, as a disk would. */
export const damageStripe = ({ file, shape }, stripe) => flipBit(file, stripe * (shape.blockBytes + 28) + 20)

/** Changes a piece's blocks as its holder could, with its disk key, so that the holder itself notices nothing. */
export async function forge({ host: { place }, name }, change) {
  await using reader = await PieceReader.open(place, name)
  const blocks = await reader.blocks(0, reader.shape.stripes)
  change(blocks)
  const writer = await PieceWriter.create(place, name)
  await writer.write(0, blocks)
  await writer.finish(await reader.hashes())
  await writer.publish()
  await writer.close()
}

export const spoil = (blocks) => {
  for (const block of blocks) block.fill(7)
}
