import assert from 'node:assert/strict'
import { test } from 'node:test'
import { UnavailableError } from '../../crypto/errors.ts'
import { systemRandom } from '../../crypto/random.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { pieceFiles } from '../support/bytes.ts'
import { eventually } from '../support/devnet.ts'
import { backUpKeyServers, fork, silenceWitnesses, text, vaultOnTwoDevices, write } from '../support/forks.ts'
import { backUp } from '../support/peer-disks.ts'

const dayMs = 86_400_000

async function contentsOf(vault, path) {
  const versions = (await vault.versions(path)).filter(({ deleted }) => !deleted)
  return (await Promise.all(versions.map(({ version }) => text(vault, path, { version })))).sort()
}

/** Each device writes a path of its own, and both write `both`. The first device's branch is the longer. */
async function forked(t) {
  const scene = await vaultOnTwoDevices(t)
  const { network, first, second } = scene
  await write(first, 'doomed', 'doomed')
  await second.sync()
  const left = async () => {
    for (const path of ['left', 'both', 'more', 'still more']) await write(first, path, 'left')
  }
  const right = async () => {
    for (const path of ['right', 'both']) await write(second, path, 'right')
    await second.delete('doomed')
    await second.settle()
  }
  await fork(network, left, right)
  return scene
}

async function assertMerged(vault) {
  for (const path of ['oldest', 'left', 'right']) assert.equal(await text(vault, path), path)
  assert.equal(await text(vault, 'both'), 'left')
  assert.ok((await contentsOf(vault, 'both')).includes('right'))
  assert.deepEqual(await contentsOf(vault, 'right'), ['right'])
  await assert.rejects(vault.stat('doomed'), { name: 'NotFoundError' })
}

test('after a fork what the branches share is read, with a warning', async (t) => {
  const { network, owner, first, second, newDevice } = await forked(t)
  for (const vault of [first, second, await newDevice()]) {
    // The proof can come after a majority has answered.
    await eventually(() => assert.rejects(vault.open.replica.sync(), /has forked.*strew vault mend/s))
    assert.equal(await text(vault, 'oldest'), 'oldest')
  }
  const reader = network.client({ like: owner })
  const theirs = await reader.vault('docs')
  await eventually(async () => {
    assert.equal(await text(theirs, 'oldest'), 'oldest')
    assert.match(reader.warnings.map(({ message }) => message).join(), /strew vault mend/)
  })
  await assert.rejects(first.get('both'), { name: 'ForkError' })
  const { health, log, warnings } = await (await newDevice()).status()
  assert.deepEqual([health, log.forked], ['unreadable', true])
  assert.match(warnings[0], /strew vault mend/)
})

test("mend ends a fork, and keeps the losing branch's writes as versions", async (t) => {
  const { network, first, second, newDevice, recoveryCode } = await forked(t)
  const mender = await newDevice()
  await assert.rejects(mender.mend(), /needs the recovery code/)
  await assert.rejects(mender.mend({ recoveryCode: recoveryCodeOf(systemRandom(32)) }), { name: 'DeniedError' })

  const { entry, kept, deleted, lost, absent } = await mender.mend({ recoveryCode })
  assert.ok(entry > 0)
  assert.deepEqual(kept.map(({ path, current }) => [path, current]).sort(), [
    ['both', false],
    ['right', true],
  ])
  assert.deepEqual({ deleted, lost, absent }, { deleted: ['doomed'], lost: [], absent: [] })
  for (const vault of [first, second, await newDevice()]) {
    await assertMerged(vault)
    await write(vault, 'after', 'after')
  }
  await assertMerged(first)

  const again = await mender.mend({ recoveryCode })
  assert.deepEqual([again.entry, again.kept, again.lost], [null, [], []])
  await mender.reshare()
  network.aheadMs += 40 * dayMs
  await mender.prune()
  assert.deepEqual((await mender.audit({ full: true })).failed, [])
  assert.equal(await text(await newDevice(), 'right'), 'right')
})

for (const method of ['log.rule', 'log.learn', 'views.stock', 'pieces.write']) {
  test(`a mend that is cut off at ${method} is finished by the next`, async (t) => {
    const { network, laptop, second, newDevice, recoveryCode } = await forked(t)
    {
      let calls = 0
      using _ = network.intercept((call, next) => {
        if (call.from === laptop.device && (calls > 0 || call.method === method) && ++calls > 2)
          throw new UnavailableError('cut off')
        return next()
      })
      await assert.rejects(second.mend({ recoveryCode }))
    }
    assert.deepEqual((await second.mend({ recoveryCode })).lost, [])
    await assertMerged(await newDevice())
  })
}

test('mend ends a rollback of every key server, from what a device knows', async (t) => {
  const { network, owner, first, second, newDevice, recoveryCode } = await vaultOnTwoDevices(t)
  const restore = await backUpKeyServers(network)
  await write(first, 'a', 'one')
  await write(first, 'a', 'two')
  await write(first, 'b', 'three')
  // The storage peers catch up with the log.
  await first.audit()
  await restore()

  for (const vault of [first, second]) {
    await assert.rejects(write(vault, 'c', 'refused'), /was rolled back.*strew vault mend/s)
    assert.equal(await text(vault, 'oldest'), 'oldest')
  }
  assert.equal(owner.warnings.filter(({ message }) => message.includes('was rolled back')).length, 1)
  assert.deepEqual((await first.mend({ recoveryCode })).lost, [])
  for (const vault of [first, second, await newDevice()]) {
    assert.deepEqual(await contentsOf(vault, 'a'), ['one', 'two'])
    assert.deepEqual([await text(vault, 'a'), await text(vault, 'b')], ['two', 'three'])
    await write(vault, 'c', 'works')
  }
})

test("a device's damaged copy of the lost entries is listed, and deletes no file", async (t) => {
  const { network, owner, first, recoveryCode } = await vaultOnTwoDevices(t)
  const restore = await backUpKeyServers(network)
  for (const path of ['a', 'b']) await write(first, path, path)
  await first.audit()
  owner.session.database.run('UPDATE versions SET stored_ms = stored_ms + 1')
  await owner.close()
  await restore()

  const vault = await network.client({ like: owner, home: owner.home }).vault('docs')
  const { lost, deleted } = await vault.mend({ recoveryCode })
  assert.match(lost[0].reason, /copy of another branch is damaged/)
  assert.deepEqual(deleted, [])
  assert.equal(await text(vault, 'oldest'), 'oldest')
})

for (const [what, rot] of [
  ['state', 'UPDATE vaults SET seq = seq + 1'],
  ['list of segments', 'UPDATE segments SET sum = sum + 1'],
]) {
  test(`a device whose ${what} of the vault has rotted mends a rollback, and lists its copy as lost`, async (t) => {
    const { network, owner, first, newDevice, recoveryCode } = await vaultOnTwoDevices(t)
    const restore = await backUpKeyServers(network)
    for (const path of ['a', 'b']) await write(first, path, path)
    await first.audit()
    owner.session.database.run(rot)
    await owner.close()
    await restore()

    const client = network.client({ like: owner, home: owner.home })
    const vault = client.byId(first.id)
    const { lost, deleted } = await vault.mend({ recoveryCode })
    assert.match(lost[0].reason, /copy of another branch is damaged/)
    assert.deepEqual(deleted, [])
    await write(vault, 'c', 'works')
    const fresh = await newDevice()
    assert.deepEqual([await text(fresh, 'oldest'), await text(fresh, 'c')], ['oldest', 'works'])
  })
}

test('a device whose state of the vault has rotted finds it by name after a rollback, and writes nothing', async (t) => {
  const { network, owner, first, recoveryCode } = await vaultOnTwoDevices(t)
  const restore = await backUpKeyServers(network)
  await write(first, 'a', 'a')
  await first.audit()
  owner.session.database.run('UPDATE vaults SET seq = seq + 1')
  await owner.close()
  await restore()

  const vault = await network.client({ like: owner, home: owner.home }).vault('docs')
  await assert.rejects(write(vault, 'b', 'refused'), /was rolled back/)
  await assert.rejects(vault.get('a'), { name: 'ForkError' })
  assert.ok((await vault.mend({ recoveryCode })).entry > 0)
  assert.equal(await text(vault, 'oldest'), 'oldest')
})

test('a rollback that only one device can see turns into a fork, and mend keeps both sides', async (t) => {
  const { network, first, second, newDevice, recoveryCode } = await vaultOnTwoDevices(t)
  const restore = await backUpKeyServers(network)
  {
    using _ = silenceWitnesses(network)
    await write(first, 'a', 'before')
    await restore()
    await write(second, 'b', 'after')
  }
  await assert.rejects(write(first, 'c', 'refused'), /has forked/)
  assert.deepEqual((await first.mend({ recoveryCode })).lost, [])
  const fresh = await newDevice()
  assert.deepEqual([await text(fresh, 'a'), await text(fresh, 'b')], ['before', 'after'])
})

test('mend lists what it cannot keep, and a device that was away brings that in', async (t) => {
  const { network, owner, first, second, newDevice, recoveryCode } = await vaultOnTwoDevices(t)
  const restore = await backUpKeyServers(network)
  for (const path of ['a', 'b', 'c']) await write(first, path, path)
  await first.audit()
  await restore()

  const { kept, lost } = await second.mend({ recoveryCode })
  assert.deepEqual(kept, [])
  assert.match(lost[0].reason, /entries are known only to storage peers/)

  network.aheadMs += 6 * dayMs
  await second.prune({ recoveryCode })
  await second.audit()
  await first.sync()
  await first.settle()
  assert.match(owner.warnings.at(-1).message, /mended while this device was away.*"a", "b", "c"/)
  const fresh = await newDevice()
  for (const path of ['a', 'b', 'c']) assert.equal(await text(fresh, path), path)
})

test('mend finds the pieces that a lost repair moved, and the files that a lost prune repacked', async (t) => {
  const { network, first, newDevice, recoveryCode } = await vaultOnTwoDevices(t, { keepMs: 0 })
  await Promise.all([write(first, 'small', 'small'), first.put('large', systemRandom(100_000))])
  await first.settle()
  const restore = await backUpKeyServers(network)
  await first.delete('large')
  assert.ok((await first.prune()).repackedBytes > 0)
  network.timings.repairGraceMs = 0
  for (const name of ['storage-1', 'storage-2', 'storage-3']) {
    await network.add('storage')
    await network.stop(name)
    await first.repair()
  }
  await first.settle()
  await restore()
  network.aheadMs += dayMs

  await first.mend({ recoveryCode })
  const fresh = await newDevice()
  for (const path of ['oldest', 'small']) assert.equal(await text(fresh, path), path)
  await assert.rejects(fresh.stat('large'), { name: 'NotFoundError' })
  await fresh.prune()
  await fresh.repair()
  const { health, warnings } = await fresh.status()
  assert.equal(health, 'healthy', warnings.join('\n'))
})

test('mend goes back on a reshare whose shares were lost with most of the key servers', async (t) => {
  const { network, first, second, newDevice, recoveryCode } = await vaultOnTwoDevices(t)
  const restores = []
  for (const name of ['key-1', 'key-2', 'key-3']) restores.push(await backUp(network, name))
  await first.reshare()
  await write(first, 'newer', 'newer')
  for (const restore of restores) await restore()
  await eventually(() => assert.rejects(second.sync(), /lost its share/))

  const { lost } = await first.mend({ recoveryCode })
  assert.deepEqual(
    lost.map(({ path }) => path),
    ['newer'],
  )
  const fresh = await newDevice()
  assert.equal(await text(fresh, 'oldest'), 'oldest')
  assert.equal((await fresh.status()).checks.shares, 'healthy')
})

test('a ruling that goes back on a reshare reaches the key server that was replaced', async (t) => {
  const { network, owner, recoveryCode } = await vaultOnTwoDevices(t)
  const vault = await owner.createVault('small', { code: { k: 2, n: 4 }, threshold: { t: 2, m: 3 } })
  await write(vault, 'a', 'a')
  const [replaced, restored] = vault.info.keyServers
  const others = network.peers.filter(
    ({ id, roles }) => roles.includes('keyserver') && !vault.info.keyServers.includes(id),
  )
  const restores = []
  for (const { name } of [network.peer(restored), ...others]) restores.push(await backUp(network, name))
  await vault.reshare({ replace: [replaced] })
  await vault.audit()
  for (const restore of restores) await restore()
  owner.session.directory.providers = async () => []
  vault.open.log.hints = []

  const told = []
  using _ = network.intercept((call, next) => {
    if (call.method === 'log.rule') told.push(call.to)
    return next()
  })
  await vault.mend({ recoveryCode })
  assert.ok(told.includes(replaced))
  assert.equal(await text(vault, 'a'), 'a')
})

test('a member who was removed on the losing branch stays out, and one who was added stays in', async (t) => {
  const { network, first, second, recoveryCode } = await vaultOnTwoDevices(t)
  const [removed, added] = [network.client(), network.client()]
  await first.share(removed.user, 'writer')
  await write(first, 'x', 'x')
  await second.sync()
  const left = async () => {
    for (const path of ['a', 'b', 'c', 'd']) await write(first, path, path)
  }
  const right = async () => {
    await second.unshare(removed.user)
    await second.share(added.user, 'reader')
    await second.settle()
  }
  await fork(network, left, right)

  const { members } = await first.mend({ recoveryCode })
  assert.deepEqual(Object.fromEntries(members.map(({ user, role }) => [user, role])), {
    [removed.user]: 'none',
    [added.user]: 'reader',
  })
  assert.equal(await text(await added.vault(first.id), 'd'), 'd')
  await assert.rejects(removed.vault(first.id), { name: 'NotFoundError' })
})

test('storage peers that say all was freed make mend give up nothing, though its holders do not answer', async (t) => {
  const { network, first, newDevice, recoveryCode } = await vaultOnTwoDevices(t)
  const liars = [await network.add('storage'), await network.add('storage')].map(({ id }) => id)
  {
    using _ = network.intercept((call, next) => {
      const { to, method, request } = call
      if (method === 'views.stock' && to !== network.peer('storage-1').id) throw new UnavailableError('no answer')
      if (method !== 'views.ask' || !liars.includes(to)) return next()
      return { reply: { seq: 1, hash: systemRandom(32), servers: [], gone: request.segments ?? [] } }
    })
    await first.mend({ recoveryCode })
  }
  assert.equal(await text(await newDevice(), 'oldest'), 'oldest')
})

test('a losing branch changes no current file and gives no right once a writer has been removed', async (t) => {
  const { network, first, second, recoveryCode } = await vaultOnTwoDevices(t)
  const [writer, accomplice] = [network.client(), network.client()]
  await first.share(writer.user, 'writer')
  await second.sync()
  const left = async () => {
    await first.unshare(writer.user)
    for (const path of ['a', 'b', 'c', 'd']) await write(first, path, path)
  }
  const right = async () => {
    await write(second, 'oldest', 'spoilt')
    await second.share(accomplice.user, 'writer')
    await second.settle()
  }
  await fork(network, left, right)

  const { kept, members } = await first.mend({ recoveryCode })
  assert.deepEqual([kept.map(({ current }) => current), members], [[false], []])
  assert.equal(await text(first, 'oldest'), 'oldest')
})

test('the branch of a device that was made after a theft wins, and the longer keep holds', async (t) => {
  const { network, owner, first, recoveryCode } = await vaultOnTwoDevices(t)
  const recovered = await network.client({ rootKey: owner.rootKey, generation: 1 }).vault('docs')
  const left = async () => {
    for (const path of ['oldest', 'a', 'b']) await write(first, path, 'by the thief')
    await first.setKeep(400 * dayMs)
    await first.settle()
  }
  await fork(network, left, () => write(recovered, 'oldest', 'by the owner'))
  await recovered.mend({ recoveryCode })
  assert.equal(await text(recovered, 'oldest'), 'by the owner')
  assert.equal(recovered.info.keepMs, 400 * dayMs)
})

test('a storage peer on a dead branch stops serving a member who is removed', async (t) => {
  const { network, first, second } = await vaultOnTwoDevices(t)
  const reader = network.client()
  await first.share(reader.user, 'reader')
  const theirs = await reader.vault('docs')
  const [{ segment }] = (await theirs.stat('oldest')).content
  await second.sync()
  const left = async () => {
    await write(first, 'a', 'left')
    await first.audit()
  }
  await fork(network, left, () => second.open.log.append(() => ({ actions: [{ type: 'restore' }] })))
  await network.stop('key-2', 'key-3')
  const { downloader } = theirs.open
  const read = () => Array.fromAsync(downloader.read([{ segment, offset: 0, length: 6 }]))
  network.aheadMs += 60_000
  assert.equal((await read()).length, 1)
  await second.unshare(reader.user)
  network.aheadMs += 60_000
  await assert.rejects(read())
})

test("the losing branch's pieces are freed in the end", async (t) => {
  const { network, first, recoveryCode } = await forked(t)
  await first.mend({ recoveryCode })
  network.aheadMs += 8 * dayMs
  await first.prune()
  const segments = first.open.log.placements().toArray().length
  for (const peer of network.peers.slice(0, 4)) {
    await network.stop(peer.name)
    await network.start(peer.name)
    await eventually(() => assert.equal(pieceFiles(peer, first.id).length, segments))
  }
})

test('a fork in one vault keeps no device from another', async (t) => {
  const { network, first, second, create, newDevice } = await vaultOnTwoDevices(t)
  await write(await create('sound'), 'a', 'sound')
  await fork(
    network,
    () => write(first, 'a', 'left'),
    () => write(second, 'a', 'right'),
  )
  const sound = await newDevice('sound')
  assert.equal(await text(sound, 'a'), 'sound')
  await write(sound, 'b', 'more')
})
