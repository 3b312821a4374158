import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { SigningKey } from '../../crypto/signature.ts'
import { call } from '../../network/rpc.ts'
import { codewordMethods } from '../../protocol/keys/protocol.ts'
import { entryRecord } from '../../protocol/log/entry.ts'
import { addressOf } from '../../protocol/log/protocol.ts'
import { signReceipt } from '../../protocol/log/receipts.ts'
import { pieceFiles, same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('hostile members')
let network, owner, writer, vault, theirs, file, recoveryCode

before(async () => {
  network = await LocalNetwork.start({ storage: 2, keyservers: 1 })
  ;[owner, writer] = [network.client(), network.client()]
  recoveryCode = recoveryCodeOf(owner.rootKey.exportSeed())
  vault = await owner.createVault('v', { code: { k: 1, n: 2 }, threshold: { t: 1, m: 1 } })
  file = await vault.put('a', 'precious')
  await vault.share(writer.user, 'writer')
  theirs = await writer.vault('v')
})
after(() => network[Symbol.asyncDispose]())

async function closeEpoch() {
  const { user } = network.client()
  await vault.share(user, 'reader')
  await vault.unshare(user)
  return theirs.open.replica.sync()
}

test('pieces cannot be moved to keys that no authority has certified', async () => {
  const segment = vault.open.downloader.locate(file.content[0].segment)
  const add = [0, 1].map((point) =>
    signReceipt(new SigningKey(random(32)), vault.info.id, segment, segment.revision, point),
  )
  const move = { type: 'move', segment: segment.id, drop: segment.holders.map(({ peer }) => peer), add }
  await assert.rejects(
    vault.open.log.append(() => ({ actions: [move] })),
    /finds no certificate/,
  )
  assert.equal(network.peers.flatMap((peer) => pieceFiles(peer)).length, 2)
  same(await vault.get('a'), 'precious')
})

test("the recovery code's approval of one entry fits no other", async () => {
  let seen
  {
    using _ = network.intercept((sent, next) => {
      if (sent.method !== 'log.accept') return next()
      seen = entryRecord.peek(sent.request.entry.signed)
      throw new Error('lost')
    })
    await assert.rejects(vault.setKeep(0, { recoveryCode }))
  }
  const { ledger, identity } = owner.session
  const signed = (actions) => ({ signed: entryRecord.sign(identity, { ...seen, actions }) })
  assert.equal(ledger.check(vault.open.log.state, signed(seen.actions)).state.keepMs, 0)
  assert.throws(() => ledger.check(vault.open.log.state, signed([{ type: 'remove' }])), /approval is the owner's/)
})

test("a writer cannot swell the vault's state, or keep others from opening an epoch", async () => {
  const state = await closeEpoch()
  const { action } = await theirs.open.epochs.prepare(state)
  const swollen = { ...action, epoch: { ...action.epoch, earlierKeys: random(1000) } }
  await assert.rejects(
    theirs.open.log.append(() => ({ actions: [swollen] })),
    /one earlier key/,
  )

  let offer
  {
    using _ = network.intercept((sent, next) => {
      if (sent.method === 'codewords.keep') offer = sent.request
      return next()
    })
    await theirs.open.epochs.prepare(state)
  }
  const flood = async () => {
    for (let i = 0; i < 100; i++) {
      const request = { ...offer, ...addressOf(state), capsule: { ...offer.capsule, id: random(32) } }
      await call(writer.session, network.peer('storage-1').id, codewordMethods.keep, request)
    }
  }
  await assert.rejects(flood(), /at most 64 capsules/)
  assert.equal(vault.locate((await vault.put('b', 'in the next epoch')).content)[0].epoch, 2)
})

test('an epoch that a writer opened with codewords which never come can be given up, with the recovery code', async () => {
  await closeEpoch()
  await theirs.put('spoiled', 'in an epoch that nobody else can open')
  const capsule = Buffer.from(theirs.open.log.state.epochs.at(-1).capsule.id)
  using _ = network.intercept((sent, next) =>
    sent.method === 'codewords.fetch' && capsule.equals(sent.request.capsuleId)
      ? Promise.reject(new Error('withheld'))
      : next(),
  )
  await assert.rejects(vault.get('a'), /epoch 3's key/)
  await assert.rejects(
    vault.open.log.append(() => ({ actions: [{ type: 'abandon', epoch: 3 }] })),
    /only the recovery code/,
  )
  await assert.rejects(vault.abandonEpoch(2, { recoveryCode }), /epoch 2 opens/)
  await vault.abandonEpoch(3, { recoveryCode })
  await vault.put('c', 'after it')
  const fresh = await network.client({ like: owner }).vault('v')
  assert.deepEqual(
    (await Array.fromAsync(fresh.list())).map(({ path }) => path),
    ['a', 'b', 'c'],
  )
  same(await fresh.get('a'), 'precious')
})
