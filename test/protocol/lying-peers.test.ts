import assert from 'node:assert/strict'
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { after, before, test } from 'node:test'
import fc from 'fast-check'
import { seededRandom } from '../../crypto/random.ts'
import { splitBlocks } from '../../crypto/segment.ts'
import { decryptionShare, makeCapsule } from '../../crypto/threshold/capsule.ts'
import { makeCodeword } from '../../crypto/threshold/codewords.ts'
import { codewordRecord } from '../../protocol/keys/protocol.ts'
import { signPart } from '../../protocol/pieces/coding.ts'
import { MiB, pieceFiles, same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('lying peers')
const bytes = random(MiB)
let network, client, vault, file

before(async () => {
  network = await LocalNetwork.start({ storage: 9 })
  client = network.client()
  vault = await client.createVault('v')
  file = await vault.put('a', bytes)
})
after(() => network[Symbol.asyncDispose]())

/** The same device in a new process: it has no key in memory, and no opinion of any peer. */
const restarted = () => network.client({ like: client })
const named = ({ warnings }) => [...new Set(warnings.splice(0).flatMap(({ peer }) => peer ?? []))].sort()
const flipped = (body, at = 0) => Buffer.from(body.with(at, body[at] ^ 1))
const off = (peers, method) =>
  network.intercept((call, next) =>
    call.method === method && peers.includes(call.to) ? Promise.reject(new Error('off')) : next(),
  )

test('a key server that gives a wrong share is named and routed around', async () => {
  const [liar, ...honest] = vault.info.keyServers
  const lied = Promise.withResolvers()
  using _ = network.intercept(async (call, next) => {
    if (call.method !== 'keys.share') return next()
    if (call.to !== liar) return lied.promise.then(next)
    const answer = await next()
    lied.resolve()
    return { reply: { ...answer.reply, share: decryptionShare(vault.info.id, random(32), Buffer.alloc(32, 1)) } }
  })
  const reader = restarted()
  same(await (await reader.vault('v')).get('a'), bytes)
  assert.deepEqual(named(reader), [liar])

  using _two = off(honest.slice(2), 'keys.share')
  await assert.rejects(restarted().vault('v'), /2 of the 3 key servers needed gave a share.*its share does not verify/s)
})

test('a storage peer that signs a wrong codeword is named and routed around', async () => {
  const { holders } = vault.open.log.state.epochs[0]
  const liar = network.peer(holders[0])
  const other = makeCapsule(vault.info.id, vault.open.log.state.committee.commitments[0], 3, random)
  const codeword = makeCodeword(other.ciphertexts, random)
  let firstRound = true
  using _ = network.intercept(async (call, next) => {
    if (call.method === 'keys.share') firstRound = call.request.ask === 3
    if (call.method !== 'codewords.fetch') return next()
    if (firstRound && holders.indexOf(call.to) > 2) throw new Error('off')
    if (call.to !== liar.id) return next()
    const { vault: id, capsuleId } = call.request
    return {
      reply: { codeword: codewordRecord.sign(liar.identity, { vault: id, capsuleId, holder: liar.id, codeword }) },
    }
  })
  const reader = restarted()
  same(await (await reader.vault('v')).get('a'), bytes)
  assert.deepEqual(named(reader), [liar.id])
})

test('with up to 4 pieces of each stripe corrupt, in any pattern, a read is right and blames only liars', async () => {
  const { holders } = vault.open.downloader.locate(file.content[0].segment)
  const patterns = fc.array(fc.subarray([...holders.keys()], { maxLength: 4 }), { minLength: 5, maxLength: 5 })
  const property = fc.asyncProperty(patterns, async (corrupt) => {
    using _ = network.intercept(async (call, next) => {
      const answer = await next()
      if (call.method !== 'pieces.read') return answer
      const blockBytes = answer.body.length / call.request.stripes
      const position = holders.findIndex(({ peer }) => peer === call.to)
      const blocks = splitBlocks(answer.body, blockBytes)
      const isCorrupt = (i) => corrupt[call.request.firstStripe + i].includes(position)
      return {
        ...answer,
        body: Buffer.concat(blocks.map((block, i) => (isCorrupt(i) ? flipped(block, position) : block))),
      }
    })
    same(await vault.get(file), bytes)
    const liars = corrupt.flat().map((position) => holders[position])
    const blamed = named(client)
    assert.ok(blamed.every((peer) => liars.some((liar) => liar.peer === peer)))
    assert.ok(liars.every(({ peer, point }) => point >= 4 || blamed.includes(peer)))
  })
  await fc.assert(property, { seed: 3, numRuns: 25 })
})

test('with 5 pieces damaged on disk, a read gives no wrong bytes: it fails and says which files are affected', async () => {
  const [lost, sound] = [await vault.put('folder/lost', random(5000)), await vault.put('folder/sound', random(5000))]
  // A peer whose first row was taken has a second file, which the log does not name.
  const { id, holders } = vault.open.downloader.locate(lost.content[0].segment)
  const paths = holders.map(({ peer, point }) =>
    pieceFiles(network.peer(peer)).find((path) => path.endsWith(`${id}.${point}`)),
  )
  for (const path of paths.slice(0, 5)) writeFileSync(path, flipped(readFileSync(path), 20))
  await assert.rejects(vault.get(lost), {
    name: 'DamagedError',
    message: /agree with the writer's hashes|of the 4 pieces needed/,
  })
  const destination = network.scratch()
  const { files, problems } = await vault.download('folder', destination)
  assert.deepEqual([files, problems.map(({ path, damaged }) => [path, damaged])], [1, [['folder/lost', true]]])
  same(readFileSync(`${destination}/sound`), await vault.get(sound))
  assert.ok(
    named(client).every((peer) => paths.slice(0, 5).some((path) => path.startsWith(`${network.peer(peer).dir}/`))),
  )
})

test('a relay that changes one byte is caught before put returns, and is the one named', async () => {
  let relay
  using _ = network.intercept((call, next) => {
    if (call.method !== 'pieces.relay' || relay) return next()
    relay = network.peer(call.from)
    const { vault: id, segment, part } = call.request
    call.body = flipped(call.body, call.body.length - 1)
    const blocks = splitBlocks(call.body, call.body.length / part.stripes)
    call.request.part = signPart(
      relay.identity,
      { vault: id, segment, point: points.get(call.to) },
      part.firstStripe,
      blocks,
    )
    return next()
  })
  const points = new Map()
  using _draws = network.intercept(async (call, next) => {
    const answer = await next()
    if (call.method === 'combiner.draw') points.set(call.to, answer.reply.point)
    return answer
  })
  const data = random(2 * MiB)
  const info = await vault.put('relayed', data)
  assert.deepEqual(named(client), [relay.id])
  const { pieces } = vault.locate(info.content)[0]
  assert.equal(pieces.length, 8)
  assert.ok(!pieces.some(({ peer }) => peer === relay.id))
  using _plain = off(
    pieces.slice(0, 4).map(({ peer }) => peer),
    'pieces.read',
  )
  same(await vault.get(info), data)
  assert.deepEqual(named(client), [])
})

test('a holder that gives a receipt and keeps nothing is replaced before the write returns', async () => {
  let cheat
  using _ = network.intercept(async (call, next) => {
    const answer = await next()
    if (call.method === 'pieces.write' && answer.reply?.receipt && !cheat) {
      cheat = call.to
      rmSync(pieceFiles(network.peer(cheat)).find((path) => path.includes(call.request.segment.id)))
    }
    return answer
  })
  const { content } = await vault.put('cheated', random(5000))
  const holders = vault.locate(content)[0].pieces.map(({ peer }) => peer)
  assert.deepEqual([holders.length, holders.includes(cheat)], [8, false])
})

test('a write warns on 6 or 7 peers, and on 5 says why each of the others failed', async () => {
  const writer = restarted()
  const mine = writer.byId(vault.info.id)
  mine.open.keyring.add(await vault.open.keyring.key(1))
  await mine.stat('a')
  await network.stop('storage-1', 'storage-2', 'storage-3')
  const { content } = await mine.put('few', 'six peers')
  assert.equal(mine.locate(content)[0].pieces.length, 6)
  assert.match(writer.warnings.pop().message, /stored on 6 of 8 peers/)
  await network.stop('storage-4')
  const refusal = await mine.put('few', 'five peers').catch((error) => error)
  assert.equal(refusal.kind, 'unavailable')
  assert.match(refusal.message, /^5 of the 6 storage peers needed/)
  assert.equal(refusal.message.match(/storage-\d +unreachable: connection refused/g).length, 4)
  for (const number of [1, 2, 3, 4]) await network.start(`storage-${number}`)
  same(await vault.get('few'), 'six peers')
})

test('a frozen holder or key server does not hold up a read', async () => {
  const { holders } = vault.open.downloader.locate(file.content[0].segment)
  using _holder = network.freeze(holders[0].peer)
  using _server = network.freeze('key-1')
  same(await vault.get('a'), bytes)
})

test('a write whose client dies after a minority or a majority accepted it ends as the old version or the new', async () => {
  for (const accepted of [1, 3]) {
    await vault.put('crashed', 'old')
    const doomed = network.client({ rootKey: client.rootKey })
    doomed.byId(vault.info.id).open.keyring.add(await vault.open.keyring.key(1))
    const theirs = await doomed.vault('v')
    let accepts = 0
    using _ = network.intercept(async (call, next) => {
      if (call.from !== doomed.device || (accepts === 0 && call.method !== 'log.accept')) return next()
      if (++accepts <= accepted) await next()
      throw new Error('the client has crashed')
    })
    await assert.rejects(theirs.put('crashed', 'new'))
    const seen = Buffer.from(await vault.get('crashed')).toString()
    assert.ok(seen === 'new' || (accepted === 1 && seen === 'old'), seen)
  }
})

test('key servers that go back to an older log, or on to another one, are reported', async () => {
  const light = await client.createVault('forked', { code: { k: 1, n: 2 }, threshold: { t: 2, m: 3 } })
  const servers = light.info.keyServers.map((id) => network.peer(id))
  const offline = async (change) => {
    await light.open.log.tellAll(light.info.keyServers)
    await network.stop(...servers.map(({ name }) => name))
    for (const server of servers) change(server)
    for (const { name } of servers) await network.start(name)
  }
  await offline(({ dir }) => cpSync(dir, `${dir}.old`, { recursive: true }))
  await light.put('a', 'acknowledged')
  await offline(({ dir }) => {
    rmSync(dir, { recursive: true })
    cpSync(`${dir}.old`, dir, { recursive: true })
  })
  await assert.rejects(light.stat('a'), { name: 'ForkError', message: /rolled back/ })

  const other = network.client({ rootKey: client.rootKey }).byId(light.info.id)
  await other.open.replica.sync()
  await other.open.log.append(() => ({ actions: [{ type: 'keep', keepMs: 2 ** 40 }] }))
  await other.open.log.publish()
  await assert.rejects(light.stat('a'), { name: 'ForkError', message: /has forked/ })
})
