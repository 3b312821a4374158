import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import fc from 'fast-check'
import { InvalidError, UnavailableError } from '../../../crypto/errors.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { EscrowAttempt } from '../../../crypto/recovery/oprf.ts'
import { freeGuesses, maxDelayMs } from '../../../keyserver/recovery/escrow-shares.ts'
import { call } from '../../../network/rpc.ts'
import { escrowStatus } from '../../../owner-client/escrow-status.ts'
import { deposit, fetchAccount } from '../../../owner-client/tasks/recovery/account.ts'
import { openEscrow } from '../../../owner-client/tasks/recovery/open-escrow.ts'
import { escrowRootKey } from '../../../owner-client/tasks/recovery/set-escrow.ts'
import { escrowMethods } from '../../../protocol/recovery/protocol.ts'
import { escrowCard, escrowKeyOf, escrowNameOf } from '../../../protocol/recovery/records.ts'
import { LocalNetwork } from '../../support/local-network.ts'
import { behindBack, filesIn } from '../../support/peer-disks.ts'
import { admitted, guestOf, keyServersOf, kind, recovered } from './users.ts'

const networkId = 'test network'
const terms = { name: 'ada', passphrase: 'correct horse' }
const start = (keyservers = 3) => LocalNetwork.start({ storage: 0, keyservers })
const set = (client, changes = {}) =>
  escrowRootKey(
    client.session,
    { networkId, rootKey: client.rootKey, admission: client.admission },
    { ...terms, ...changes },
  )
const open = (guest, changes = {}) => openEscrow(guest, { networkId, ...terms, ...changes })
const opensTo = async (user, guest, changes = {}) =>
  assert.deepEqual((await open(guest, changes)).rootKey.publicKey, user.rootKey.publicKey)
const cardOf = async (client) => escrowCard.peek((await fetchAccount(client.session, client.rootKey)).escrow.signed)
const blinded = new EscrowAttempt(systemRandom(32), systemRandom).request
const guessAt = (guest, card, server) =>
  call(guest, server, escrowMethods.guess, { user: card.user, key: escrowKeyOf(card), blinded })
const unreachable = () => Promise.reject(new UnavailableError('cut off'))

test('an escrow opens under any spelling of its name and passphrase, with a liar and a server lost', async () => {
  await using network = await start(5)
  const user = await admitted(network)
  assert.equal(await escrowStatus(user), undefined)
  await set(user, { name: ' Zoë  B', passphrase: 'café ﬁve' })
  assert.deepEqual((await escrowStatus(user)).warning, undefined)
  await network.stop('key-1')
  assert.match((await escrowStatus(user)).warning, /"zoë b" has lost the key server key-1: it needs 3 and has 4/)

  const liar = network.peer('key-2').id
  using _ = network.intercept(async (call, next) => {
    const answer = await next()
    if (call.to === liar && call.method === 'recovery.guess') answer.reply.evaluation = blinded
    return answer
  })
  const guest = guestOf(network)
  const typed = { name: 'ZOË B'.normalize('NFD'), passphrase: 'café five'.normalize('NFD') }
  const opened = await open(guest, typed)
  assert.deepEqual(opened.rootKey.publicKey, user.rootKey.publicKey)
  assert.deepEqual(Buffer.from(opened.admission.body), Buffer.from(user.admission.body))
  assert.match(guest.warnings.map(({ message }) => message).join('\n'), /^key-2 lied[^\n]*$/)
  await assert.rejects(open(guest, { ...typed, passphrase: 'cafe five' }), kind('denied', /not the passphrase/))
  await network.stop('key-3')
  await assert.rejects(open(guest, typed), kind('damaged', /2 of the 3[\s\S]*key-2 +wrong/))
})

test('guesses are slowed across restarts and clock changes, and never lock the escrow for good', async () => {
  await using network = await start()
  const user = await admitted(network)
  await set(user)
  const card = await cardOf(user)
  const guessAll = () => Promise.all(card.servers.map((server) => guessAt(guestOf(network), card, server)))
  let nowMs = Date.now()
  network.clock.now = () => nowMs
  for (let i = 0; i < freeGuesses; i++) assert.ok((await guessAll()).every(({ status }) => status === 'evaluated'))
  const waits = []
  for (let i = 0; i < 14; i++) {
    const [{ waitMs }] = await guessAll()
    waits.push(waitMs / 1000)
    nowMs += waitMs
    assert.ok((await guessAll()).every(({ status }) => status === 'evaluated'))
  }
  assert.deepEqual(waits, [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 3600, 3600])

  await network.stop(...card.servers)
  for (const server of card.servers) await network.start(server)
  assert.equal((await escrowStatus(user)).guesses, freeGuesses + 14)
  nowMs -= 1000 * maxDelayMs
  await assert.rejects(open(guestOf(network)), kind('denied', /too many guesses.* Wait 1h/))
  nowMs += maxDelayMs
  await opensTo(user, guestOf(network))
  await recovered(network, user)
  assert.equal((await escrowStatus(user)).guesses, 0)
})

test('setting it again moves it and erases the old shares, also on a server that was away', async () => {
  await using network = await start()
  const user = await admitted(network)
  await set(user)
  const old = await cardOf(user)
  const stored = old.servers.map((server) => behindBack(network.peer(server), 'SELECT share FROM shares')[0].share)
  const lingers = (server, i) =>
    filesIn(network.peer(server)).some((file) => readFileSync(file).includes(Buffer.from(stored[i])))
  assert.ok(old.servers.every(lingers))
  await network.add('keyserver')
  await network.stop(old.servers[0])
  await set(user, { name: 'ada lovelace', passphrase: 'new' })
  assert.ok(user.warnings.some(({ message }) => /keep their shares of the old escrow/.test(message)))
  await network.start(old.servers[0])

  const guest = guestOf(network)
  for (const server of old.servers) await assert.rejects(guessAt(guest, old, server), kind('not-found'))
  assert.ok(!old.servers.some(lingers))
  await assert.rejects(open(guest), kind('not-found', /moved/))
  await opensTo(user, guest, { name: 'ada lovelace', passphrase: 'new' })
  await assert.rejects(set(await admitted(network)), kind('conflict'))
})

test('a move that stops half way, a barred device and a device without the root key all leave it whole', async () => {
  await using network = await start()
  const user = await admitted(network)
  await set(user)
  const card = await cardOf(user)
  {
    using _ = network.intercept((call, next) => (call.method === 'recovery.deposit' ? unreachable() : next()))
    await assert.rejects(set(user, { passphrase: 'never set' }), kind('unavailable'))
  }
  const byDevice = escrowCard.sign(user.session.identity, { ...card, serial: card.serial + 10 ** 9 })
  await assert.rejects(deposit(user.session, user.user, [{ kind: 'escrow', signed: byDevice }]), kind('denied'))
  await recovered(network, user, { barOthers: true })
  await assert.rejects(set(user, { passphrase: 'stolen' }), kind('denied', /barred/))
  await opensTo(user, guestOf(network))
})

test('of users who race for a name exactly one gets it, and it stays theirs on servers that come later', async () => {
  await using network = await start()
  const users = [await admitted(network), await admitted(network), await admitted(network)]
  // Nobody's first share arrives until all have sent theirs.
  const together = Promise.withResolvers()
  let dealers = 0
  using _ = network.intercept(async (call, next) => {
    if (call.method === 'recovery.deal' && ++dealers === users.length) together.resolve(undefined)
    if (call.method === 'recovery.deal') await together.promise
    return next()
  })
  const outcomes = await Promise.all(
    users.map((user) =>
      set(user).then(
        () => 'won',
        (error) => error.kind,
      ),
    ),
  )
  assert.deepEqual(outcomes.toSorted(), ['conflict', 'conflict', 'won'])

  const originals = keyServersOf(network)
  for (const _ of originals) await network.add('keyserver')
  await escrowStatus(users[0])
  await network.stop(...originals)
  network.aheadMs += maxDelayMs
  await assert.rejects(set(users[outcomes.indexOf('conflict')]), kind('conflict', /belongs to another user/))
})

test('a squatter on servers that were cut off from all the others does not displace the first user', async () => {
  await using network = await start()
  const user = await admitted(network)
  await set(user)
  const originals = keyServersOf(network)
  await network.stop(...originals)
  for (const _ of originals) await network.add('keyserver')
  await set(await admitted(network), { passphrase: 'squatter' })
  await network.add('keyserver')
  for (const name of originals) await network.start(name)
  await opensTo(user, guestOf(network))
  await set(user, { passphrase: 'moved' })
  await opensTo(user, guestOf(network), { passphrase: 'moved' })
})

test('a name has one canonical form, or is refused as bad input', () => {
  const property = fc.property(fc.string({ unit: 'binary', maxLength: 140 }), (typed) => {
    let name
    try {
      name = escrowNameOf(typed)
    } catch (error) {
      return error instanceof InvalidError
    }
    return escrowNameOf(name) === name && escrowNameOf(` ${typed.normalize('NFD')}\n`) === name
  })
  fc.assert(property, { seed: 4, numRuns: 500 })
  for (const bad of ['', ' ', 'a\u0007', 'a\u202e', 'x'.repeat(129)])
    assert.throws(() => escrowNameOf(bad), InvalidError)
})
