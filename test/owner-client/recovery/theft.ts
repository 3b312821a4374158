import assert from 'node:assert/strict'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { hash } from '../../../crypto/hash.ts'
import { seededRandom } from '../../../crypto/random.ts'
import { recoveryCodeOf } from '../../../crypto/recovery/code.ts'
import { segmentsOf } from '../../../owner-client/parts/content.ts'
import { dealToKeyServers } from '../../../owner-client/parts/keys/deal.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import { same } from '../../support/bytes.ts'
import { filesIn } from '../../support/peer-disks.ts'
import { admitted, recovered } from './users.ts'

export const dayMs = 86_400_000
export const random = seededRandom('theft')
export const advice = /strew vault rescue [0-9a-f]{64} --before/
/** Opening an epoch costs least at these. */
export const lightest = { code: { k: 1, n: 2 }, threshold: { t: 1, m: 1 } }

/** A vault with a history, whose owner's device a thief holds and drives with a modified client. */
export class Theft {
  written = []

  static async begin(network, options = lightest) {
    const theft = Object.assign(new Theft(), { network, laptop: await admitted(network) })
    theft.recoveryCode = recoveryCodeOf(theft.laptop.rootKey.exportSeed())
    theft.vault = await theft.laptop.createVault('v', options)
    theft.open = theft.vault.open
    for (const path of ['a', 'a', 'deleted']) await theft.write(path)
    await theft.vault.delete('deleted')
    return theft
  }

  /** A version that must survive. */
  async write(path, vault = this.vault) {
    const bytes = random(2000)
    const { version, content } = await vault.put(path, bytes)
    this.written.push({ path, version, content, bytes })
  }

  async steal() {
    this.versions = await Array.fromAsync(this.vault.listVersions())
    this.before = this.open.log.state.head.seq + 1
    return this
  }

  log(...actions) {
    return this.open.log.append(() => ({ actions }))
  }

  garble(changes, ...actions) {
    return this.open.committer.writeEntry(undefined, undefined, () => ({ actions, changes }))
  }

  /** `earlier` is what the new epoch carries in place of the earlier keys, and `forge` may change the key servers. */
  async reshare({ earlier = [], avoid = [], forge = (committee) => committee } = {}) {
    const { open } = this
    const { servers, commitments } = open.log.state.committee
    const dealing = { count: servers.length, threshold: commitments.length, prefer: servers, avoid }
    const { committee } = await dealToKeyServers(open.session, { ...dealing, target: () => addressOf(open.log.state) })
    await this.log((await open.epochs.prepare(open.log.state, forge(committee), earlier)).action)
    await open.log.tellAll([...servers, ...committee.servers])
  }

  async checkpoint(snapshot) {
    const content = await this.vault.stage(snapshot)
    const stateHash = hash('snapshot', snapshot)
    const refer = { type: 'refer', segments: segmentsOf(content) }
    await this.garble({ profile: { snapshot: content } }, refer, { type: 'checkpoint', stateHash })
  }

  /** Another device of the owner, with an empty index. */
  newDevice() {
    return this.network.client({ like: this.owner ?? this.laptop })
  }

  async bar() {
    this.owner = await recovered(this.network, this.laptop, { barOthers: true })
    assert.ok((await this.owner.bar()).includes(this.open.id))
    await this.owner.listVaults()
  }

  async rescue(options = {}) {
    if (!this.owner) await this.bar()
    return this.owner.rescueVault('v', { recoveryCode: this.recoveryCode, before: this.before, ...options })
  }

  /** The client has the versions from before the theft and no other of their paths, and reads all that must survive. */
  async check(client = this.newDevice()) {
    const vault = await client.currentVault('v')
    const paths = new Set(this.versions.map(({ path }) => path))
    const listed = await Array.fromAsync(vault.listVersions())
    assert.deepEqual(
      listed.filter(({ path }) => paths.has(path)),
      this.versions,
    )
    for (const { path, version, bytes } of this.written) same(await vault.get(path, { version }), bytes)
    return vault
  }

  /** How many of the vault's shares, or codewords, the peers have on their disks. */
  held(table) {
    if (table === 'codewords')
      return this.network.peers.flatMap((peer) => filesIn(peer, join('codewords', this.open.id))).length
    let rows = 0
    for (const { dir } of this.network.peers.filter(({ roles }) => roles.includes('keyserver'))) {
      using database = new DatabaseSync(join(dir, 'keyserver.db'), { readOnly: true })
      rows += database.prepare(`SELECT count(*) AS n FROM ${table} WHERE vault = ?`).get(this.open.id).n
    }
    return rows
  }
}
