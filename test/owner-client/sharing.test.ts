import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { decryptBlock } from '../../crypto/cipher.ts'
import { seededRandom } from '../../crypto/random.ts'
import { segmentKey } from '../../crypto/segment.ts'
import { call } from '../../network/rpc.ts'
import { Placer } from '../../owner-client/parts/segments/placer.ts'
import { SealedSegment } from '../../owner-client/parts/segments/sealed-segment.ts'
import { codewordMethods, keyMethods } from '../../protocol/keys/protocol.ts'
import { entryRecord } from '../../protocol/log/entry.ts'
import { runBallot } from '../../protocol/log/proposer.ts'
import { addressOf, logMethods } from '../../protocol/log/protocol.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { MiB, meter, same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('sharing')
const denied = { name: 'DeniedError' }
let network, owner, writer, reader, vault, asWriter, asReader, first

before(async () => {
  network = await LocalNetwork.start()
  ;[owner, writer, reader] = [network.client(), network.client(), network.client()]
  vault = await owner.createVault('team')
  first = await vault.put('first', 'from the owner')
  await vault.share(writer.user, 'writer')
  await vault.share(reader.user, 'reader')
  ;[asWriter, asReader] = [await writer.vault('team'), await reader.vault('team')]
})
after(() => network[Symbol.asyncDispose]())

let round = 1000
/** What a modified client does: it signs any entry and proposes it, with none of its own checks. */
async function propose({ session }, actions) {
  const state = await vault.open.replica.sync()
  const { head } = state
  const proposer = '0123456789abcdef'
  const body = { seq: head.seq + 1, previous: head.hash, timeMs: Date.now(), proposer, actions }
  const signed = entryRecord.sign(session.identity, {
    ...body,
    author: session.transport.self,
    certificate: session.certificate,
  })
  for (;;) {
    const result = await runBallot({
      line: session,
      ledger: owner.session.ledger,
      state,
      ballot: { round: round++, proposer },
      entry: { signed },
    })
    if (result.status !== 'lost') return result
  }
}

const readPiece = ({ session }, { content }, column = 0) => {
  const { id, holders } = vault.open.downloader.locate(content[0].segment)
  const request = {
    ...addressOf(vault.open.log.state),
    segment: id,
    point: column,
    firstStripe: 0,
    stripes: 1,
    withHashes: false,
  }
  return call(session, holders[column].peer, pieceMethods.read, request)
}

test("advice names a vault by its ID if it is another owner's, or a shell would misread its name", async () => {
  const odd = await network.client().createVault('$(touch it)')
  assert.deepEqual(
    [vault, asWriter, odd].map(({ open }) => open.naming.argument),
    ['team', vault.info.id, odd.info.id],
  )
})

test('members read what the others wrote, at once', async () => {
  same(await asReader.get('first'), 'from the owner')
  assert.equal((await asWriter.put('second', 'from the writer')).author, writer.user)
  same(await asReader.get('second'), 'from the writer')
  assert.deepEqual(
    (await asReader.members()).map(({ role }) => role),
    ['owner', 'writer', 'reader'],
  )
})

test('a reader cannot write, even with a modified client', async () => {
  await assert.rejects(asReader.put('no', 'x'), denied)
  await assert.rejects(propose(reader, [{ type: 'retire', segments: [first.content[0].segment] }]), denied)
  const sealed = new SealedSegment('ab'.repeat(16), { number: 1, key: random(32) }, 4, random(100))
  await assert.rejects(new Placer(asReader.open, sealed, new AbortController().signal).place(), denied)
})

test('a writer cannot change members or key servers, shorten history, release data or remove the vault', async () => {
  const { epochs, committee } = vault.open.log.state
  const epoch = { ...epochs[0], capsule: { ...epochs[0].capsule, epoch: 2 } }
  const forbidden = [
    { type: 'member', user: reader.user, role: 'writer' },
    { type: 'member', user: owner.user, role: 'none' },
    { type: 'epoch', epoch, receipts: [], committee },
    { type: 'keep', keepMs: 0 },
    { type: 'release', segments: [first.content[0].segment] },
    { type: 'void', segments: [first.content[0].segment] },
    { type: 'delegate' },
    { type: 'remove' },
  ]
  for (const action of forbidden) await assert.rejects(propose(writer, [action]), denied, action.type)
  const takeOver = { type: 'create', settings: vault.open.log.state.settings, keepMs: 0, committee }
  await assert.rejects(propose(writer, [takeOver]), /only the first entry creates/)
  assert.equal((await propose(writer, [{ type: 'refer', segments: [first.content[0].segment] }])).status, 'decided')
})

test('a stranger gets no log, share, codeword or piece', async () => {
  const stranger = network.client()
  const state = await vault.open.replica.sync()
  for (const server of state.committee.servers) {
    await assert.rejects(
      call(stranger.session, server, logMethods.read, { vault: state.id, from: 0, limit: 9 }),
      denied,
    )
    await assert.rejects(
      call(stranger.session, server, keyMethods.share, {
        vault: state.id,
        epoch: 1,
        capsuleId: state.epochs[0].capsule.id,
        ask: 3,
        skip: [],
      }),
      denied,
    )
    const { seq, hash } = state.head
    const { decision } = vault.open.log.ledger.entryAt(state.id, seq)
    const later = { vault: state.id, seq: seq + 1, hash, decision }
    await assert.rejects(call(stranger.session, server, logMethods.compare, later), denied)
  }
  const { capsule, holders } = state.epochs[0]
  await assert.rejects(
    call(stranger.session, holders[0], codewordMethods.fetch, { ...addressOf(state), capsuleId: capsule.id }),
    denied,
  )
  await assert.rejects(readPiece(stranger, first), denied)
  await assert.rejects(propose(stranger, [{ type: 'remove' }]), denied)
  await assert.rejects(stranger.vault('team'), { name: 'NotFoundError' })
})

test('a reader who controls a storage peer cannot forge content, although the forgery has a valid GCM tag', async () => {
  const { id, size, holders } = vault.open.downloader.locate(first.content[0].segment)
  const forged = new SealedSegment(
    id,
    { number: 1, key: await asReader.open.keyring.key(1) },
    4,
    Buffer.alloc(size, 'x'),
  )
  using _ = network.intercept(async (sent, next) => {
    const answer = await next()
    const lies = sent.method === 'pieces.read' && sent.to === holders[0].peer
    return lies ? { reply: { hashes: forged.hashes.bytes }, body: forged.column(0, 0, 1)[0] } : answer
  })
  same(await asWriter.get('first'), 'from the owner')
  assert.deepEqual(
    writer.warnings.splice(0).map(({ peer }) => peer),
    [holders[0].peer],
  )
})

test('of 20 writers who race for one version, exactly one wins', async () => {
  const { version } = await vault.put('raced', 'start')
  const racers = await Promise.all(
    Array.from({ length: 20 }, async () => {
      const racer = network.client({ rootKey: writer.rootKey })
      racer.byId(vault.info.id).open.keyring.add(await vault.open.keyring.key(1))
      return racer.vault('team')
    }),
  )
  const results = await Promise.allSettled(
    racers.map((racer, i) => racer.put('raced', `racer ${i}`, { ifVersion: version })),
  )
  assert.deepEqual(
    results.filter(({ reason }) => reason?.name !== 'ConflictError').map(({ status }) => status),
    ['fulfilled'],
  )
  same(await vault.get('raced'), `racer ${results.findIndex(({ status }) => status === 'fulfilled')}`)

  await Promise.all(racers.slice(0, 8).map((racer, i) => racer.append('raced', `;${i}`)))
  assert.deepEqual(
    Buffer.from(await vault.get('raced'))
      .toString()
      .split(';')
      .slice(1)
      .sort(),
    [...'01234567'],
  )
})

test('an edit uploads only the new bytes, and old versions stay readable', async () => {
  const bytes = random(3 * MiB)
  const { version } = await vault.put('edited', bytes)
  using seen = meter(network, ({ from }) => from === writer.device)
  await asWriter.edit('edited', { at: MiB, remove: 10, insert: 'hello' })
  await asWriter.append('edited', 'end')
  assert.ok(seen.sent < 200, `${seen.sent} bytes were sent`)
  same(
    await vault.get('edited'),
    Buffer.concat([bytes.subarray(0, MiB), Buffer.from('hello'), bytes.subarray(MiB + 10), Buffer.from('end')]),
  )
  await assert.rejects(asWriter.edit('edited', { at: 3 * MiB, remove: 1 }), /past the end/)
  await asWriter.remove('edited')
  assert.deepEqual(
    (await vault.versions('edited')).map(({ kind }) => kind),
    ['deletion', 'file', 'file', 'file'],
  )
  same(await vault.get('edited', { version }), bytes)
})

test('unshare holds at once, moves no data, and kept keys open nothing that is written afterwards', async () => {
  const keptKey = await asReader.open.keyring.key(1)
  await readPiece(reader, first)
  {
    using seen = meter(network)
    await vault.unshare(reader.user)
    assert.equal(seen.sent + seen.received, 0)
  }
  for (const column of [0, 1, 2, 3]) await assert.rejects(readPiece(reader, first, column), denied)
  await assert.rejects(asReader.get('first'), denied)
  await assert.rejects(reader.currentVault('team'), denied)

  const later = await asWriter.put('later', 'not for the reader')
  await vault.open.replica.sync()
  for (const server of vault.info.keyServers) {
    await assert.rejects(
      call(reader.session, server, keyMethods.share, {
        vault: vault.info.id,
        epoch: 2,
        capsuleId: vault.open.log.state.epochs[1].capsule.id,
        ask: 3,
        skip: [],
      }),
      denied,
    )
  }
  const { body: block } = await readPiece(owner, later)
  const open = (key) => decryptBlock(segmentKey(key, later.content[0].segment), 0, block)
  assert.throws(() => open(keptKey), { name: 'DamagedError' })
  assert.match(open(await vault.open.keyring.key(2)).toString(), /^not f/)
})

test('an upload whose epoch closes under it is encrypted again', async () => {
  await vault.share(reader.user, 'reader')
  const bytes = random(2 * MiB)
  let closing
  using _ = network.intercept(async (sent, next) => {
    if (sent.method !== 'combiner.check') return next()
    closing ??= vault.unshare(reader.user)
    await closing
    return next()
  })
  const { content } = await asWriter.put('overtaken', bytes)
  assert.deepEqual(
    asWriter.locate(content).map(({ epoch }) => epoch),
    [3],
  )
  same(await vault.get('overtaken'), bytes)
})

test("a stranger's vault of the same name does not displace one's own", async () => {
  const own = await writer.createVault('team', { code: { k: 1, n: 2 }, threshold: { t: 1, m: 1 } })
  assert.deepEqual(
    (await writer.listVaults()).map(({ label }) => label),
    ['team', `team@${owner.user}`],
  )
  assert.equal((await writer.vault('team')).info.id, own.info.id)
  assert.equal((await writer.vault(`team@${owner.user}`)).info.id, vault.info.id)
})

test('the history shows each change, its receipts and who obtained shares', async () => {
  const { entries, accesses } = await vault.history()
  assert.deepEqual(
    entries.map(({ seq }) => seq),
    [...Array(vault.open.log.state.head.seq + 1).keys()],
  )
  assert.ok(entries.some(({ actions }) => actions.includes(`unshare ${reader.user}`)))
  const write = entries.find(({ files }) => files.some(({ path }) => path === 'second'))
  assert.deepEqual([write.user, write.receipts.length, write.signedBy.length >= 3], [writer.user, 8, true])
  assert.ok(accesses.filter(({ user, epoch }) => user === reader.user && epoch === 1).length >= 3)
  assert.ok(!accesses.some(({ user, epoch }) => user === reader.user && epoch > 1))
})
