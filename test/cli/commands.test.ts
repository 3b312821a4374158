import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { MiB, same } from '../support/bytes.ts'
import { startDevnet } from '../support/devnet.ts'

const bytes = randomBytes(2 * MiB)
let network, me

before(async () => {
  network = await startDevnet({ storage: 4, keyservers: 3, auditors: 0 })
  me = await network.newcomer()
  // As a Windows editor saves it, after a mail client has quoted it.
  const mailed = `Here you go:\r\n${fs.readFileSync(me.invitation, 'utf8').replace(/^/gm, '> ').replace(/\n/g, '\r\n')}`
  fs.writeFileSync(me.invitation, `\ufeff${mailed}`, 'utf16le')
  Object.assign(me, await me.json(['init', me.invitation]))
  await me.ok(['vault', 'create', 'v', '--code', '2/4', '--threshold', '2/3'])
  fs.writeFileSync(join(me.cwd, 'a.bin'), bytes)
})
after(() => network.close())

async function fails(code, message, args, options = {}) {
  const result = await me.run(args, options)
  assert.deepEqual([result.code, result.stdout], [code, ''], result.stderr)
  assert.match(result.stderr, message)
}

test('init gives a user, a device and a recovery code that it does not store', async () => {
  assert.deepEqual(await me.json(['whoami']), { user: me.user, device: me.device })
  assert.equal(me.recoveryCode.split(' ').length, 24)
  assert.equal(fs.statSync(join(me.home, 'device.key')).mode & 0o077, 0)
  await fails(7, /holds a device already/, ['init', me.invitation])
  const elsewhere = { env: { STREW_HOME: network.scratch() } }
  await fails(4, /used|redeemed/, ['init', me.invitation], elsewhere)
  await fails(2, /invitation is damaged/, ['init', '-'], {
    ...elsewhere,
    input: (await network.invite()).replace(/\n[A-Z2-7]{8}/, '\n'),
  })
  await fails(3, /strew init/, ['ls', 'v:'], elsewhere)
})

test('a file goes in and comes out, by path and through pipes, and the JSON has its promised fields', async () => {
  const { version } = await me.json(['put', 'a.bin', 'v:dir/'])
  await me.ok(['put', '-', 'v:dir/c:\x1b[2J', '--if-version', '0'], { input: 'piped' })
  const stat = await me.json(['stat', 'v:dir/a.bin'])
  assert.deepEqual([stat.path, stat.size, stat.version, stat.segments[0].k], ['dir/a.bin', bytes.length, version, 2])
  const storage = network.status().peers.filter(({ roles }) => roles.includes('storage'))
  assert.deepEqual(stat.segments[0].pieces.map(({ peer }) => peer).sort(), storage.map(({ peerId }) => peerId).sort())

  const listed = await me.json(['ls', 'v:', '-r'])
  assert.deepEqual(
    listed.map(({ path, size }) => [path, size]),
    [
      ['dir/a.bin', bytes.length],
      ['dir/c:\x1b[2J', 5],
    ],
  )
  assert.match((await me.ok(['ls', 'v:dir'])).stdout, /^[^\p{Cc}]*\n.*dir\/c:\\u001b\[2J\n$/u)
  same(
    (await me.ok(['get', 'v:dir/a.bin', '-', '--range', '10-19', '--version', version])).bytes,
    bytes.subarray(10, 20),
  )
})

test('the key file alone is enough to list and read everything', async () => {
  const home = network.scratch()
  fs.copyFileSync(join(me.home, 'device.key'), join(home, 'device.key'))
  await me.ok(['get', 'v:', 'copy'], { env: { STREW_HOME: home } })
  same(fs.readFileSync(join(me.cwd, 'copy/dir/a.bin')), bytes)
})

test('each kind of failure has its exit code', async () => {
  await fails(2, /VAULT:PATH/, ['put', 'a.bin', 'nowhere'])
  await fails(2, /unknown option/, ['ls', 'v:', '--what'])
  await fails(3, /no "missing" in the vault/, ['get', 'v:missing', 'out'])
  await fails(5, /4 of the 6 storage peers needed.*a smaller --code/s, ['vault', 'create', 'wide'])
  await fails(7, /is at version/, ['put', 'a.bin', 'v:dir/a.bin', '--if-version', '1'])
})

test('a tampered peer is refused with the reason, and with too few peers the error names each', async () => {
  await network.tamper('storage-1')
  const { state, reason } = (await me.json(['peers'])).find(({ name }) => name === 'storage-1')
  assert.equal(state, 'refused')
  assert.match(reason, /PCR 15/)
  await Promise.all(['storage-2', 'key-1'].map((name) => network.stop(name)))
  same((await me.ok(['get', 'v:dir/a.bin', '-'])).bytes, bytes)
  await fails(
    5,
    /2 of the 3 storage peers needed.*storage-1 +refused: PCR 15.*storage-2 +unreachable/s,
    ['put', '-', 'v:new'],
    { input: 'x' },
  )
  await network.stop('key-2')
  await fails(5, /1 of the 2 key servers needed.*key-1 +unreachable.*key-2 +unreachable/s, [
    'get',
    'v:dir/a.bin',
    'out',
  ])
  assert.ok(!fs.existsSync(join(me.cwd, 'out')))
})
