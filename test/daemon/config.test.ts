import assert from 'node:assert/strict'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { after, test } from 'node:test'
import fc from 'fast-check'
import { readSecret } from '../../cli/secret.ts'
import { dialableAddresses, parseAddress, readAuthorityConfig, readNodeConfig } from '../../daemon/config.ts'
import { fuzz } from '../support/fuzz.ts'

const folder = mkdtempSync(join(tmpdir(), 'strew-config-'))
after(() => rmSync(folder, { recursive: true }))

function read(contents) {
  writeFileSync(join(folder, 'node.toml'), contents)
  return readNodeConfig(folder)
}

test('a folder with no configuration gets the defaults for a real TPM', async () => {
  const { tpm, listen, metrics } = await readNodeConfig(join(folder, 'absent'))
  assert.deepEqual([tpm, listen, metrics], ['device:/dev/tpmrm0', ['/ip4/0.0.0.0/tcp/7401'], undefined])
  assert.equal((await readAuthorityConfig(join(folder, 'absent'))).certificate_life, 365 * 86_400_000)
})

test('addresses and sizes take their usual spellings, in any encoding of the file', async () => {
  const text =
    'listen = "[::]:7401"\nannounce = ["a.example:1", "192.0.2.1:2"]\ncapacity = "2 GB"\nmetrics = "[::1]:9"\n'
  const windows = `\ufeff${text.replaceAll('\n', '\r\n')}`
  for (const contents of [text, windows, Buffer.from(windows, 'utf16le')]) {
    const config = await read(contents)
    assert.deepEqual(config.listen, ['/ip6/::/tcp/7401'])
    assert.deepEqual(config.announce, ['/dns/a.example/tcp/1', '/ip4/192.0.2.1/tcp/2'])
    assert.equal(config.capacity, 2e9)
    assert.deepEqual(config.metrics, { host: '::1', port: 9 })
  }
})

test('every mistake in the configuration is reported with its line', async () => {
  const start = '# capacity = "as in a comment"\nboot_log = """\ncapacity = 1\n"""\n'
  const mistakes = [
    ['capacity = "lots"', /line 5: capacity: "lots" is not a size/],
    ['alert_command = []', /line 5: alert_command: it names no program/],
    ['alert_command = ["mail", 1]', /line 5: alert_command: expected text in quotes/],
    ['alert_webhook = "example.org/secret"', /line 5: alert_webhook: the webhook is not a URL(?!.*secret)/],
    ['capacity = -1', /line 5: capacity: "-1" is not a size/],
    ['capacity = 2 TiB', /line 5: /],
    ['capacty = "1GiB"', /line 5: there is no setting "capacty"\. The settings are tpm, /],
    ['\n[node]\ntpm = "device:/dev/tpm0"', /line 6: there is no setting "node"/],
    ['listen = [\n  "0.0.0.0:1",\n  "0.0.0.0:70000",\n]', /line 5: listen: "0.0.0.0:70000" is not an address/],
    ['listen = "999.0.0.1:1"', /line 5: listen: .* is not a TCP address/],
    ['listen = "a.example:1"', /line 5: listen: .* is a name/],
    ['announce = "0.0.0.0:7401"', /line 5: announce: others cannot dial/],
    ['bootstrap = "192.0.2.1:7401"', /line 5: bootstrap: .* names no peer/],
    ['behind_nat = "yes"', /line 5: behind_nat: .*boolean/],
    ['tpm = "cmd:sh"', /line 5: tpm: expected "device:/],
    ['behind_nat = true\nbehind_nat = false', /line 6: /],
  ]
  for (const [mistake, message] of mistakes) {
    await assert.rejects(read(`${start}${mistake}\n`), { name: 'InvalidError', message })
  }
})

test('no text makes the configuration fail in any way but a typed error that names the file', async () => {
  const key = fc.constantFrom('tpm', 'listen', 'announce', 'bootstrap', 'capacity', 'metrics', '__proto__', 'a.b')
  const value = fc.oneof(fc.json({ maxDepth: 2 }), fc.constantFrom('nan', '1979-05-27', '1e400', '{a=1}'), fc.string())
  const line = fc.oneof(
    fc.tuple(key, value).map((pair) => pair.join(' = ')),
    fc.string({ unit: 'binary' }),
  )
  const property = fc.asyncProperty(fc.array(line, { maxLength: 3 }), async (lines) => {
    await read(lines.join('\n')).catch((error) => {
      assert.equal(error.name, 'InvalidError')
      assert.match(error.message, /node\.toml/)
    })
  })
  await fuzz(property, 300)
})

test('an address that was parsed parses to itself', async () => {
  const host = fc.oneof(
    fc.ipV4(),
    fc.domain(),
    fc.ipV6().map((address) => `[${address}]`),
  )
  const property = fc.property(host, fc.integer({ min: 1, max: 65535 }), (name, port) => {
    const address = parseAddress(`${name}:${port}`)
    assert.ok(address.endsWith(`/tcp/${port}`))
    assert.equal(parseAddress(address), address)
  })
  await fuzz(property)
})

test('others are never told a wildcard address, or any address of a peer behind NAT', () => {
  const listen = ['/ip4/0.0.0.0/tcp/1', '/ip4/192.0.2.1/tcp/2']
  const told = dialableAddresses({ listen, announce: [] })
  assert.equal(told.at(-1), listen[1])
  assert.ok(told.every((address) => !/\/(0\.0\.0\.0|127\.0\.0\.1)\//.test(address)))
  assert.deepEqual(dialableAddresses({ listen, announce: ['/dns/a.example/tcp/3'] }), ['/dns/a.example/tcp/3'])
  assert.deepEqual(dialableAddresses({ listen, announce: [], behind_nat: true }), [])
})

test('a secret comes from a named file before the environment, without the line end that an editor adds', async () => {
  const source = { what: 'the passphrase', variable: 'STREW_TEST_SECRET' }
  const file = join(folder, 'secret')
  await assert.rejects(readSecret(source), { name: 'InvalidError', message: /Set STREW_TEST_SECRET, name a file/ })
  writeFileSync(file, Buffer.from('\ufeff two words \r\n', 'utf16le'))
  process.env.STREW_TEST_SECRET_FILE = file
  assert.equal(await readSecret(source), ' two words ')
  process.env.STREW_TEST_SECRET = 'from the environment'
  assert.equal(await readSecret(source), 'from the environment')
  assert.equal(await readSecret({ ...source, file }), ' two words ')
  writeFileSync(file, '\n')
  await assert.rejects(readSecret({ ...source, file }), { name: 'InvalidError', message: /is empty/ })
})
