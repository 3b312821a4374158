import assert from 'node:assert/strict'
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { after, test } from 'node:test'
import { initClient } from '../../owner-client/init.ts'
import { openClient } from '../../owner-client/open-client.ts'
import { recoverClient } from '../../owner-client/recover.ts'
import { startSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'
import { developmentVendor } from '../../platform/tpm/software/vendor.ts'
import { kind } from '../owner-client/recovery/users.ts'
import { startDevnet } from '../support/devnet.ts'

const network = await startDevnet({ storage: 1, keyservers: 1, auditors: 0 })
after(() => network.close())
const tiny = { code: { k: 1, n: 1 }, threshold: { t: 1, m: 1 } }

function emptyHome() {
  const warnings = []
  return { home: join(network.scratch(), 'home'), warnings, onWarning: ({ message }) => warnings.push(message) }
}

async function vaultsIn(options) {
  await using client = await openClient(options)
  return (await client.listVaults()).map(({ name }) => name)
}

const invitation = await network.invite()
const first = emptyHome()
let created

test('an init that cannot reach a key server, or show its code, loses nothing', async () => {
  await network.stop('key-1')
  let unseen
  const show = async (user) => {
    unseen = user
    throw new Error('the terminal is gone')
  }
  await assert.rejects(initClient(invitation, { ...first, show }), /terminal is gone/)
  assert.match(first.warnings.join(), /recover` cannot work until/)
  await network.start('key-1')
  await vaultsIn(first)
  assert.match(first.warnings.at(-1), /cut off before it showed your recovery code/)
  assert.equal((await recoverClient(invitation, unseen, emptyHome())).user, unseen.user)

  created = await initClient(invitation, first)
  assert.deepEqual(created, unseen)
  assert.ok(!readdirSync(first.home).some((name) => name.startsWith('init-')))
  await assert.rejects(initClient(invitation, first), kind('conflict'))
  const late = emptyHome()
  await assert.rejects(initClient(invitation, late), kind('denied', /has been used/))
  assert.deepEqual(readdirSync(late.home), [])
})

test("recover needs no authority, never replaces another user's device, and can be run again", async () => {
  {
    await using client = await openClient(first)
    await client.createVault('lab', tiny)
  }
  const stranger = emptyHome()
  await initClient(await network.invite(), stranger)
  await network.stop('authority')
  await assert.rejects(recoverClient(invitation, created, stranger), kind('conflict'))

  const second = emptyHome()
  const plain = await recoverClient(invitation, created, second)
  assert.deepEqual(plain.vaults, ['lab'])
  assert.equal((await recoverClient(invitation, created, second)).device, plain.device)
  const barring = await recoverClient(invitation, created, { ...second, barOtherDevices: true })
  assert.notEqual(barring.device, plain.device)
  await assert.rejects(vaultsIn(first), kind('denied', /barred/))
  assert.deepEqual((await recoverClient(invitation, created, first)).vaults, ['lab'])
})

test('a damaged database is set aside and rebuilt with a warning, whenever the damage is found', async () => {
  const garble = (file, from) => {
    const path = join(first.home, file)
    writeFileSync(path, readFileSync(path).fill(0x5a, from))
  }
  for (const [file, from] of [
    ['index.db', 0],
    ['index.db', 8192],
    ['network.db', 0],
    ['network.db', 8192],
  ]) {
    first.warnings.length = 0
    garble(file, from)
    assert.deepEqual(await vaultsIn(first), ['lab'])
    assert.match(first.warnings.join('\n'), new RegExp(`^[^\n]*${file} is damaged[^\n]*$`))
    assert.ok(existsSync(join(first.home, `${file}.damaged`)))
  }

  first.warnings.length = 0
  {
    await using client = await openClient(first)
    garble('index.db', 8192)
    client.session.database.get('PRAGMA shrink_memory')
    await assert.rejects(client.listVaults(), /index.db was damaged. Nothing is lost/)
  }
  assert.deepEqual(await vaultsIn(first), ['lab'])
  assert.equal(first.warnings.length, 1)
})

test('a database from a newer Strew is refused and left as it is', async () => {
  for (const file of ['index.db', 'network.db']) {
    const path = join(first.home, file)
    {
      using database = new DatabaseSync(path)
      database.exec('PRAGMA user_version = 99')
    }
    const before = readFileSync(path)
    await assert.rejects(openClient(first), kind('invalid', new RegExp(`${file} has format 99`)))
    assert.ok(readFileSync(path).equals(before))
  }
})

test('under clients=attested, init, recover and later commands show a quote, and get nowhere without a TPM', async (t) => {
  await network.start('authority')
  await network.operator.ok(['authority', 'policy', '--set', 'clients=attested'])
  const swtpm = await startSoftwareTpm(network.scratch())
  t.after(() => swtpm.stop())
  await (await developmentVendor(join(network.folder, 'vendor'))).manufacture(swtpm.tcti)
  const device = { ...emptyHome(), tpm: swtpm.tcti }
  const user = await initClient(await network.invite(), device)
  assert.deepEqual([await vaultsIn(device), device.warnings], [[], []])
  assert.equal((await recoverClient(invitation, user, { ...device, barOtherDevices: true })).user, user.user)
  await assert.rejects(vaultsIn({ ...device, tpm: `swtpm:path=${join(network.scratch(), 'none')}` }), /TPM/)
})
