import assert from 'node:assert/strict'
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { startDevnet } from '../support/devnet.ts'

const title = 'every version outlives a revoked writer, all five original key servers and the owner’s machine'

test(title, { timeout: 600_000 }, async () => {
  await using network = await startDevnet({ storage: 8, keyservers: 5, auditors: 0 })
  const { operator } = network
  const [owner, writer, reader] = await Promise.all([network.user(), network.user(), network.user()])
  await owner.ok(['vault', 'create', 'lab'])
  await owner.ok(['share', 'lab', writer.user, '--role', 'writer'])
  await owner.ok(['share', 'lab', reader.user, '--role', 'reader'])

  const random = seededRandom('sharing')
  const written = new Map()
  const write = async (user, bytes = 20_000) => {
    const input = random(bytes)
    const { version } = await user.json(['put', '-', 'lab:notes'], { input })
    assert.ok(!written.has(version), `version ${version} was given to two writes`)
    written.set(version, input)
  }
  await Promise.all([write(owner, 1_500_000), write(writer)])
  await Promise.all([write(owner), write(writer, 1_500_000)])
  await owner.ok(['unshare', 'lab', writer.user])
  await write(owner)

  const [name, passphrase] = ['Zoë', 'crème brûlée on the fourth floor']
  const secrets = { STREW_RECOVERY_CODE: owner.recoveryCode, STREW_PASSPHRASE: passphrase }
  const setEscrow = () => owner.json(['recovery', 'set', '--name', name], { env: secrets })
  await setEscrow()
  const originals = network.status().peers.filter(({ roles }) => roles.includes('keyserver'))
  assert.equal(originals.length, 5)
  for (const original of originals) {
    await operator.ok(['devnet', 'add', 'keyserver'])
    await operator.ok(['devnet', 'stop', original.name])
    const { keyServers } = await owner.json(['vault', 'reshare', 'lab', '--replace', original.peerId])
    const escrow = await setEscrow()
    for (const servers of [keyServers, escrow.keyServers]) {
      assert.equal(servers.length, 5)
      assert.ok(!servers.includes(original.peerId))
    }
  }
  await write(owner)

  const stolen = { env: { STREW_HOME: join(network.scratch(), 'stolen') } }
  cpSync(owner.home, stolen.env.STREW_HOME, { recursive: true })
  rmSync(owner.home, { recursive: true })
  await owner.ok(['ls', 'lab:'], stolen)
  const [newcomer, readerAgain] = [await network.newcomer(), await network.newcomer()]
  await operator.ok(['devnet', 'stop', 'authority'])

  // The invitation was used, and of the key servers that it names none is left.
  const recover = ['recover', owner.invitation, '--name', name.normalize('NFD'), '--bar-other-devices']
  assert.equal((await newcomer.run(recover, { env: { STREW_PASSPHRASE: 'crème brûlée' } })).code, 4)
  const recovered = await newcomer.json(recover, { env: { STREW_PASSPHRASE: passphrase.normalize('NFD') } })
  assert.deepEqual([recovered.user, recovered.vaults], [owner.user, ['lab']])
  assert.notEqual(recovered.device, owner.device)
  await write(newcomer)

  const versions = await newcomer.json(['versions', 'lab:notes'])
  assert.deepEqual(new Set(versions.map(({ version }) => version)), new Set(written.keys()))
  for (const [version, bytes] of written) {
    const got = await newcomer.ok(['get', 'lab:notes', '-', '--version', version])
    assert.ok(got.bytes.equals(bytes), `version ${version} differs`)
  }

  // This user owns nothing, and has not been seen since before the first key server went.
  const byCode = { env: { STREW_RECOVERY_CODE: reader.recoveryCode.toUpperCase() } }
  assert.equal((await readerAgain.json(['recover', readerAgain.invitation], byCode)).user, reader.user)
  assert.ok((await readerAgain.ok(['get', 'lab:notes', '-'])).bytes.equals([...written.values()].at(-1)))

  for (const [who, user, options] of [
    ['the old device', owner, stolen],
    ['the revoked user', writer, {}],
  ]) {
    for (const args of [
      ['get', 'lab:notes', '-'],
      ['put', '-', 'lab:notes'],
      ['ls', 'lab:'],
    ]) {
      const { code, stdout, stderr } = await user.run(args, { ...options, input: 'ransom' })
      assert.deepEqual({ code, stdout }, { code: 4, stdout: '' }, `${who} ran ${args[0]}:\n${stderr}`)
    }
  }
  assert.equal((await owner.run(['vault', 'create', 'loot'], stolen)).code, 4)
})
