import assert from 'node:assert/strict'
import { rmSync } from 'node:fs'
import { describe, test } from 'node:test'
import { UnavailableError } from '../../crypto/errors.ts'
import { systemRandom } from '../../crypto/random.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { drainProgress, orderDrain } from '../../network/drain.ts'
import { escrowStatus } from '../../owner-client/escrow-status.ts'
import { Keyring } from '../../owner-client/parts/keys/keyring.ts'
import { openEpoch } from '../../owner-client/parts/keys/open-epoch.ts'
import { openEscrow } from '../../owner-client/tasks/recovery/open-escrow.ts'
import { escrowRootKey } from '../../owner-client/tasks/recovery/set-escrow.ts'
import { partRecord } from '../../protocol/heal/dealings.ts'
import { admitted, guestOf } from '../owner-client/recovery/users.ts'
import { same } from '../support/bytes.ts'
import { eventually } from '../support/devnet.ts'
import { healingScene } from '../support/healing.ts'
import { LocalNetwork } from '../support/local-network.ts'
import { backUp, rotShare } from '../support/peer-disks.ts'

// They mostly wait, so they run side by side.
describe('key servers, with no owner', { concurrency: 3 }, () => {
  test('replace a lost one from another zone, keep the key, and erase every old share', async () => {
    await using scene = await healingScene({ spares: 0 })
    const { network, vault, seats, sharesOn } = scene
    const [lost, ...staying] = seats()
    const publicKey = vault.open.log.state.committee.commitments[0]
    const old = staying.flatMap(sharesOn)
    for (const zone of [...staying, 'elsewhere']) await network.add('keyserver', { zone })
    await network.stop(lost)

    const [change] = await scene.healed(1)
    assert.deepEqual(seats(), ['key-10', ...staying])
    assert.deepEqual(change.left, [{ peer: network.peer(lost).id, why: 'absent' }])
    assert.deepEqual(vault.open.log.state.committee.commitments[0], publicKey)
    await eventually(() =>
      assert.deepEqual(
        staying.flatMap(sharesOn).filter((share) => old.includes(share)),
        [],
      ),
    )
    await scene.assertOpens()
    const status = await vault.status()
    assert.equal(status.health, 'healthy')
    assert.match(status.healing.changes[0].text, new RegExp(`key-10 replaces ${lost}, which was absent`))
    assert.equal((await vault.history()).entries.at(-1).actions[0], status.healing.changes[0].text)

    await network.start(lost)
    await eventually(() => assert.deepEqual(sharesOn(lost), []))
  })

  test('give a share in place to one that has lost its database, and to one whose share has rotted', async () => {
    await using scene = await healingScene({ keyservers: 3, timings: { repairGraceMs: 3_600_000, auditEveryMs: 500 } })
    const { network, vault, seats } = scene
    const before = seats()
    await network.stop(before[1])
    rmSync(network.peer(before[1]).dir, { recursive: true })
    await network.start(before[1])
    await scene.healed(1)
    await eventually(() => assert.equal(scene.sharesOn(before[0]).length, 1))
    rotShare(network.peer(before[0]))
    assert.deepEqual(
      (await scene.healed(2)).map(({ cause }) => cause),
      ['missing', 'missing'],
    )
    assert.deepEqual(seats(), before)
    assert.equal((await vault.status()).health, 'healthy')
    await scene.assertOpens()
  })

  test('renew their shares on schedule, and deal again from the old ones if most come back from backups', async () => {
    await using scene = await healingScene({ timings: { repairGraceMs: 3_600_000, auditEveryMs: 500 } })
    const { network, vault, seats, sharesOn } = scene
    const restored = seats().slice(2)
    const restores = []
    for (const name of restored) restores.push(await backUp(network, name))
    const old = seats().flatMap(sharesOn)
    network.aheadMs += 31 * 86_400_000
    assert.equal((await scene.healed(1))[0].cause, 'schedule')
    await eventually(() =>
      assert.ok(
        !seats()
          .flatMap(sharesOn)
          .some((share) => old.includes(share)),
      ),
    )

    for (const restore of restores) await restore({ start: false })
    for (const name of restored) await network.start(name)
    assert.equal((await scene.healed(2))[1].cause, 'missing')
    assert.equal((await vault.status()).health, 'healthy')
    await scene.assertOpens()
  })

  test('keep their old shares for as long as one that is not lost has not proved its new one', async () => {
    await using scene = await healingScene({ timings: { repairGraceMs: 3_600_000, auditEveryMs: 500 } })
    const { network, seats, sharesOn } = scene
    const [first, , , , last] = seats().map((name) => network.peer(name))
    const [old] = sharesOn(first.name)
    const hasNew = () => sharesOn(last.name).length > 1
    let refusals = 0
    {
      using _ = network.intercept((call, next) => {
        if (call.method !== 'keys.prove' || call.to !== last.id || !hasNew()) return next()
        if (call.from === first.id) refusals++
        throw new UnavailableError('no proof')
      })
      network.aheadMs += 31 * 86_400_000
      await scene.healed(1)
      await eventually(() => assert.ok(refusals >= 3))
      assert.ok(sharesOn(first.name).includes(old))
    }
    await eventually(() => assert.ok(!sharesOn(first.name).includes(old)))
  })

  test('serve a device that missed a renewal, and are not accused by it', async () => {
    await using scene = await healingScene({ keyservers: 3, timings: { repairGraceMs: 3_600_000, auditEveryMs: 500 } })
    const { network, owner, vault } = scene
    const device = network.client({ rootKey: owner.rootKey })
    const { open } = await device.vault('v')
    network.aheadMs += 31 * 86_400_000
    await scene.healed(1)
    assert.equal(open.log.state.handovers.length, vault.open.log.state.handovers.length - 1)
    const keyring = new Keyring({
      log: open.log,
      openEpoch: (...asked) => openEpoch({ ...open, warn: assert.fail }, ...asked),
    })
    assert.deepEqual(await keyring.find(1), await vault.open.keyring.key(1))
  })

  test('hold a new auditor to the list, as does a reshare', async () => {
    await using scene = await healingScene({ keyservers: 3, spares: 0, auditors: 1, heal: 'listed' })
    const { network, vault, seats } = scene
    const [unlisted] = [await network.add('auditor'), await network.add('keyserver')]
    await assert.rejects(vault.reshare({ replace: [seats()[0]] }), /key-4 +denied: it is not listed/)
    await network.stop(vault.info.auditor)
    const problems = () => network.peer(seats()[0]).problems.get(`heal/${vault.id}`)
    await eventually(() => assert.match(problems(), /should give up the auditor/))
    await vault.setHealing({ successors: [unlisted.name] })
    await scene.healed(1)
    assert.equal(vault.info.auditor, unlisted.id)
  })

  test('name a dealer who cheats, finish without it, and then replace it', async () => {
    await using scene = await healingScene({ spares: 2 })
    const { network, seats } = scene
    const before = seats()
    let cheat
    using _ = network.intercept(async (call, next) => {
      const answer = await next()
      if (call.method === 'healing.part' && call.to !== call.request.plan.driver) cheat ??= network.peer(call.to)
      if (call.method === 'healing.part' && call.to === cheat?.id && answer.reply) {
        const part = Uint8Array.from({ length: 32 }, (_, i) => i)
        answer.reply.part = partRecord.sign(cheat.identity, { ...partRecord.peek(answer.reply.part), part })
      }
      return answer
    })
    await network.stop(before[4])
    const [first, second] = await scene.healed(2)
    assert.deepEqual(first.cheats, [cheat.id])
    assert.deepEqual(second.left, [{ peer: cheat.id, why: 'cheated' }])
    await scene.assertOpens()
  })

  test('change one seat in a grace period, unless the vault is one loss from the end', async () => {
    await using scene = await healingScene({ spares: 3, timings: { repairGraceMs: 3_600_000, auditEveryMs: 500 } })
    const { network, vault, seats } = scene
    const revoke = async (name) => {
      network.peer(name).revoked = true
      await network.stop(name)
    }
    const before = seats()
    await revoke(before[4])
    await scene.healed(1)
    await revoke(before[3])
    // Its share is made useless at once, and its seat waits.
    assert.equal((await scene.healed(2))[1].cause, 'schedule')
    await scene.rounds(4)
    assert.ok(seats().includes(before[3]))
    await revoke(before[2])
    assert.deepEqual(scene.names((await scene.healed(3))[2].left.map(({ peer }) => peer)), before.slice(2, 4))
    assert.equal((await vault.status()).health, 'healthy')
    await scene.assertOpens()
  })

  test('follow the standing order, and say when it leaves them no way', async () => {
    await using scene = await healingScene({ keyservers: 3, spares: 2, heal: 'off' })
    const { network, vault, seats } = scene
    const [first, , lost] = seats()
    const problem = (pattern) =>
      eventually(() => assert.match(network.peer(first).problems.get(`heal/${vault.id}`), pattern))
    await network.stop(lost)
    await problem(new RegExp(`should give up ${lost}, and its healing is off`))
    await network.stop('key-5')
    await vault.setHealing({ successors: ['key-5'] })
    await problem(/no listed key server is ready/)
    assert.match((await vault.status()).warnings.join(), /no key server is ready to take its seat/)
    await network.start('key-5')
    await scene.healed(1)
    assert.equal(seats()[2], 'key-5')
    await eventually(() => assert.equal(network.peer(first).problems.size, 0))
  })

  test('keep a server that only one of them cannot reach', async () => {
    await using scene = await healingScene()
    const { network, vault, seats } = scene
    const [driver, , , , far] = seats().map((name) => network.peer(name))
    using _ = network.intercept((call, next) =>
      call.from === driver.id && call.to === far.id ? Promise.reject(new UnavailableError('no route')) : next(),
    )
    await eventually(() => assert.ok(driver.events.some(({ reason }) => /does not find key-\d absent/.test(reason))))
    assert.deepEqual((await vault.open.log.sync()).healing.changes, [])
  })

  test('let a draining one go, which then says that it is finished', async () => {
    await using scene = await healingScene({ keyservers: 3 })
    const leaving = scene.network.peer(scene.seats()[0])
    await orderDrain(leaving.place.disk, systemRandom)
    assert.deepEqual((await scene.healed(1))[0].left, [{ peer: leaving.id, why: 'draining' }])
    await eventually(async () => assert.deepEqual(await drainProgress(leaving.place.disk, 'keyserver'), []))
    assert.deepEqual(scene.sharesOn(leaving.name), [])
  })

  test('appoint an auditor as soon as there is one, and another when it is lost, unless the owner dismissed it', async () => {
    await using scene = await healingScene({ keyservers: 3, spares: 0 })
    const { network, vault } = scene
    const first = await network.add('auditor')
    await scene.healed(1)
    assert.equal(vault.info.auditor, first.id)
    const second = await network.add('auditor')
    await network.stop(first.name)
    await scene.healed(2)
    assert.equal(vault.info.auditor, second.id)

    await network.add('storage')
    const { content } = await vault.put('later', 'with tokens for the new auditor')
    await network.stop(vault.locate(content)[0].pieces[0].peer)
    await eventually(async () => assert.equal((await vault.status()).health, 'healthy'))
    await vault.dismissAuditor()
    await scene.rounds(4)
    assert.equal((await vault.open.log.sync()).auditor, undefined)
  })

  test('leave a vault that a rescue can still take back from a thief', async () => {
    await using scene = await healingScene({ keyservers: 3 })
    const { network, owner, vault } = scene
    await network.stop(scene.seats()[2])
    await scene.healed(1)
    const before = vault.head.seq + 1
    await vault.setHealing({ heal: 'off' })
    await vault.put('file', 'spoiled')
    await vault.reshare()
    const device = network.client({ rootKey: owner.rootKey })
    await device.rescueVault('v', { before, recoveryCode: recoveryCodeOf(owner.rootKey.exportSeed()) })
    const rescued = await device.vault('v')
    same(await rescued.get('file'), 'from before')
    assert.equal(rescued.info.heal, 'any')
  })

  test('let a new device start from a checkpoint that comes after a change', async () => {
    await using scene = await healingScene({ keyservers: 3 })
    const { network, owner, vault } = scene
    await network.stop(scene.seats()[2])
    await scene.healed(1)
    await vault.open.checkpoints.write()
    await scene.assertOpens()
    assert.ok((await network.client({ rootKey: owner.rootKey }).vault('v')).open.log.restsOnCheckpoint)
  })

  test('heal a passphrase escrow until none of its first servers is left', async () => {
    await using network = await LocalNetwork.start({ storage: 0, keyservers: 3, timings: { repairGraceMs: 500 } })
    const user = await admitted(network)
    const terms = { name: 'ada', passphrase: 'correct horse', networkId: 'test network' }
    const { keyServers } = await escrowRootKey(
      user.session,
      { ...terms, rootKey: user.rootKey, admission: user.admission },
      terms,
    )
    for (const server of keyServers) {
      await network.add('keyserver')
      await network.stop(server)
      await eventually(async () => assert.deepEqual((await escrowStatus(user)).lost, []))
    }
    const guest = guestOf(network)
    await assert.rejects(openEscrow(guest, { ...terms, passphrase: 'wrong' }), { message: /not the passphrase/ })
    assert.deepEqual((await openEscrow(guest, terms)).rootKey.publicKey, user.rootKey.publicKey)
    assert.deepEqual(guest.warnings, [])
    assert.equal((await escrowStatus(user)).guesses, 2)

    const escrowed = { ...terms, rootKey: user.rootKey, admission: user.admission }
    await escrowRootKey(user.session, escrowed, { ...terms, heal: 'listed' })
    await assert.rejects(escrowRootKey(user.session, escrowed, terms), /has a list of successors/)
  })
})
