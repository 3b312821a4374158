import assert from 'node:assert/strict'
import { test } from 'node:test'
import { userIdOf } from '../../../crypto/ids.ts'
import { call } from '../../../network/rpc.ts'
import { deposit, keepAdmission, newestBar } from '../../../owner-client/tasks/recovery/account.ts'
import { barInEveryVault } from '../../../owner-client/tasks/recovery/bar.ts'
import { standingFor } from '../../../owner-client/tasks/recovery/new-device.ts'
import { barRecord } from '../../../protocol/log/entry.ts'
import { addressOf, logMethods } from '../../../protocol/log/protocol.ts'
import { accountMethods, proveRootKey } from '../../../protocol/recovery/protocol.ts'
import { LocalNetwork } from '../../support/local-network.ts'
import { admitted, guestOf, keyServersOf, kind, newKey, recovered } from './users.ts'

const small = { code: { k: 1, n: 2 }, threshold: { t: 2, m: 3 } }
const start = () => LocalNetwork.start({ storage: 2, keyservers: 3 })
const text = async (client, name) => Buffer.from(await (await client.vault(name)).get('a')).toString()
const barred = kind('denied', /barred/)

test('a user who owns nothing is recovered after every key server has been replaced', async () => {
  await using network = await start()
  const owner = await admitted(network)
  const vault = await owner.createVault('lab', small)
  await vault.put('a', Buffer.from('shared'))
  const originals = keyServersOf(network)
  for (const _ of originals) await network.add('keyserver')
  // The newcomers miss the deposit, and so can have the account only through the dealing.
  let reader
  {
    using _ = network.intercept((call, next) =>
      originals.includes(network.peer(call.to).name) ? next() : Promise.reject(new Error('cut off')),
    )
    reader = await admitted(network)
  }
  await vault.share(reader.user, 'reader')
  for (const name of originals) await vault.reshare({ replace: [network.peer(name).id] }).then(() => network.stop(name))

  const again = await recovered(network, reader)
  assert.deepEqual(Buffer.from(again.admission.body), Buffer.from(reader.admission.body))
  assert.equal(await text(again, 'lab'), 'shared')
  // The DHT still names the servers that are gone, and the vault's log accounts for them.
  assert.deepEqual(await (await recovered(network, reader, { barOthers: true })).bar(), [vault.info.id])
})

test('a stolen device cannot come back: only the root key gets or replaces the admission, or signs a bar', async () => {
  await using network = await start()
  const [user, other] = [await admitted(network), await admitted(network)]
  const guest = guestOf(network)
  const [one, two] = [network.peer('key-1').id, network.peer('key-2').id]
  const fetch = (line, proof) => call(line, one, accountMethods.fetch, { user: user.user, proof })
  const self = guest.transport.self
  assert.equal((await fetch(guest, proveRootKey(user.rootKey, one, self))).records.length, 1)
  await assert.rejects(fetch(guest, proveRootKey(other.rootKey, one, self)), kind('denied'))
  await assert.rejects(fetch(guest, proveRootKey(user.rootKey, two, self)), kind('denied'))
  await assert.rejects(fetch(guestOf(network), proveRootKey(user.rootKey, one, self)), kind('denied'))
  await assert.rejects(fetch(user.session, proveRootKey(user.session.identity, one, user.device)), kind('denied'))
  for (const line of [guest, user.session])
    await assert.rejects(call(line, one, accountMethods.changes, {}), kind('denied'))

  const byDevice = barRecord.sign(user.session.identity, { user: user.user, generation: 9 })
  await assert.rejects(deposit(user.session, user.user, [{ kind: 'bar', signed: byDevice }]), kind('denied'))
  await assert.rejects(deposit(user.session, user.user, [keepAdmission(newKey(), user.admission)]), kind('denied'))
  await assert.rejects(standingFor(guest, { rootKey: newKey() }, false), kind('not-found'))
  await network.stop(...keyServersOf(network))
  await assert.rejects(standingFor(guest, user, false), kind('unavailable'))
})

test('a barred device is refused at once in owned, shared and removed vaults, and their epochs close', async () => {
  await using network = await start()
  const [old, friend] = [await admitted(network), await admitted(network)]
  const vaults = [await old.createVault('own', small), await old.createVault('gone', small)]
  const theirs = await friend.createVault('theirs', small)
  await theirs.share(old.user, 'reader')
  vaults.push(await old.vault('theirs'))
  for (const vault of [vaults[0], vaults[1], theirs]) await vault.put('a', Buffer.from(vault.info.name))
  const files = await Promise.all(vaults.map((vault) => vault.stat('a')))
  // With its keys in memory and the file looked up, the old device needs only the storage peers.
  for (const [i, vault] of vaults.entries()) await vault.get(files[i])
  await old.removeVault(vaults[1])

  const fresh = await recovered(network, old, { barOthers: true })
  assert.deepEqual(await fresh.bar(), vaults.map(({ info }) => info.id).sort())
  for (const [i, vault] of vaults.entries()) {
    assert.equal(fresh.session.ledger.state(vault.info.id).epochOpen, false)
    await assert.rejects(vault.get(files[i]), barred)
    const { servers, ...slot } = addressOf(vault.open.log.state)
    for (const server of servers) await assert.rejects(call(old.session, server, logMethods.head, slot), barred)
  }
  await assert.rejects(old.restoreVault(vaults[1]), barred)
  await assert.rejects(old.createVault('loot', small), barred)
  await fresh.restoreVault(await fresh.vault('gone', { removed: true }))
  for (const name of ['own', 'gone', 'theirs']) assert.equal(await text(fresh, name), name)

  const later = await friend.createVault('later', small)
  await later.put('a', Buffer.from('later'))
  await later.share(old.user, 'writer')
  await assert.rejects(old.byId(later.info.id).stat('a'), barred)
  assert.equal(await text(fresh, 'later'), 'later')
  assert.equal((await newestBar(friend.session, old.user)).generation, fresh.generation)
  assert.equal(await newestBar(friend.session, friend.user), undefined)

  // The device still has a log in which its user is a member.
  await later.unshare(old.user)
  assert.equal((await fresh.bar()).length, 3)
})

test('bars keep their order whatever the clocks say, and a device recovered between two works until the second', async () => {
  await using network = await start()
  const first = await admitted(network)
  await (await first.createVault('own', small)).put('a', Buffer.from('kept'))
  const at = (nowMs) => ({ ...guestOf(network), clock: { ...network.clock, now: () => nowMs } })
  const ahead = await recovered(network, first, { barOthers: true, guest: at(Date.UTC(2200)) })
  await ahead.bar()
  const between = [await recovered(network, first, { guest: at(0) })]
  between.push(await recovered(network, first, { guest: at(Date.UTC(2300)) }))
  for (const device of [ahead, ...between]) assert.equal(await text(device, 'own'), 'kept')

  const behind = await recovered(network, first, { barOthers: true, guest: at(0) })
  await behind.bar()
  for (const device of [first, ahead, ...between]) await assert.rejects(text(device, 'own'), barred)
  assert.equal(await text(behind, 'own'), 'kept')
})

test('a vault that was out of reach fails the bar, the others are done, and a second run finishes', async () => {
  await using network = await start()
  const old = await admitted(network)
  const near = await old.createVault('near', { ...small, threshold: { t: 1, m: 1 } })
  const far = await old.createVault('far', small)
  const away = far.info.keyServers.filter((server) => !near.info.keyServers.includes(server))
  await network.stop(...away)

  const fresh = await recovered(network, old, { barOthers: true })
  await assert.rejects(fresh.bar(), kind('unavailable', new RegExp(`in 1 of .* not in all:\n  vault ${far.info.id}`)))
  assert.equal(fresh.session.ledger.state(near.info.id).bars.length, 1)
  for (const server of away) await network.start(server)
  // They missed the bar, and must have learnt of it before their first answer.
  for (const server of away) await assert.rejects(call(old.session, server, logMethods.vaults, {}), barred)

  await network.stop(...keyServersOf(network))
  await network.add('keyserver')
  const blind = network.client({ like: fresh })
  await assert.rejects(
    barInEveryVault(blind.session, (id) => blind.byId(id).open, fresh.record),
    kind('unavailable', /kept a vault of yours/),
  )
  for (const server of far.info.keyServers) await network.start(server)

  const again = await recovered(network, old, { barOthers: true })
  assert.equal((await again.bar()).length, 2)
  assert.deepEqual(again.session.ledger.state(far.info.id).bars, [{ user: old.user, generation: again.generation }])
})

test('a key server that forges a bar is named, and neither clients nor its fellows believe it', async () => {
  await using network = await start()
  const user = await admitted(network)
  const forged = { kind: 'bar', signed: barRecord.sign(newKey(), { user: user.user, generation: 2 ** 52 }) }
  using _ = network.intercept(async (call, next) => {
    const answer = await next()
    if (call.to === network.peer('key-2').id) answer.reply?.records?.push(forged)
    return answer
  })
  const newcomer = await network.add('keyserver')
  const guest = guestOf(network)
  assert.equal((await standingFor(guest, user, false)).generation, 0)
  assert.deepEqual(
    guest.warnings.map(({ peer }) => peer),
    [network.peer('key-2').id],
  )
  assert.ok(newcomer.events.some(({ event, from }) => event === 'cannot copy accounts' && from === 'key-2'))
})

test('a new key server copies more accounts than fit in one answer', async () => {
  await using network = await LocalNetwork.start({ storage: 0, keyservers: 1 })
  const { admission } = await admitted(network)
  const rootKeys = Array.from({ length: 120 }, newKey)
  for (const rootKey of rootKeys) {
    const record = keepAdmission(rootKey, admission)
    const user = userIdOf(rootKey.publicKey)
    const caller = { kind: 'client', id: network.peer('key-1').id, device: { user, generation: 0 } }
    await deposit(network.surroundings(caller, rootKey, network.folder), user, [record])
  }
  await network.add('keyserver')
  const guest = guestOf(network)
  await standingFor(guest, { rootKey: rootKeys[0] }, false)
  await network.stop('key-1')
  for (const rootKey of rootKeys) assert.ok((await standingFor(guest, { rootKey }, false)).admission)
})
