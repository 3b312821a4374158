import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { imaEntry } from '../support/tpm.ts'
import { cloudEvidence, skip, tpmVectors, vector } from '../support/tpm-vectors.ts'

const main = join(import.meta.dirname, '../../cli/main.ts')
const folder = mkdtempSync(join(tmpdir(), 'strew-inspect-'))
after(() => rmSync(folder, { recursive: true }))

function inspect(bytes, ...flags) {
  writeFileSync(join(folder, 'file'), bytes)
  return spawnSync(process.execPath, [main, 'attest', 'inspect', join(folder, 'file'), ...flags], { encoding: 'utf8' })
}

test("a boot log's JSON has its PCRs by bank and index", { skip }, () => {
  const { stdout } = inspect(vector('eventlogs/glinux-alex.bin'), '--json')
  assert.deepEqual(JSON.parse(stdout).pcrs, JSON.parse(vector('eventlogs/glinux-alex.pcrs.json')))
})

test('a quote file is verified against its boot log, in UTF-16 too', { skip }, () => {
  const file = Buffer.from(`\ufeff${vector('quotes/gce-cos-85-nonce9009.json')}`, 'utf16le')
  const good = inspect(file, '--boot-log', join(tpmVectors, 'quotes/gce-cos-85-nonce9009.eventlog.bin'))
  assert.equal(good.status, 0)
  assert.match(good.stdout, /sha384: the signature covers .* replays to PCRs 0, 1, 2, 3, 4, 5, 6, 7, 8, 9\n/)
  const bad = inspect(file, '--boot-log', join(tpmVectors, 'eventlogs/rhel8-uefi.bin'))
  assert.equal(bad.status, 4)
  assert.match(bad.stderr, /does not replay/)
})

test('a bare quote is shown as unverified', { skip }, () => {
  const { stdout } = inspect(cloudEvidence('gce-cos-85-nonce9009', 'sha256').evidence.quote.attest)
  assert.match(stdout, /nothing in it is verified.\n +qualifying data +9009\n/)
})

test('a certificate is shown with its maker and its chain', { skip }, () => {
  const { stdout } = inspect(vector('ek/nuvoton-rsa.der'), '--vendor', join(tpmVectors, 'ca/roots.pem'))
  assert.match(stdout, /TPM +Nuvoton NPCT75x, TPM 2\.0\n +chain +Nuvoton TPM Root CA 2111\n/)
})

test('a path in an IMA list cannot drive the terminal', () => {
  assert.match(inspect(imaEntry('/tmp/\x1b[2J').bytes).stdout, /\/tmp\/\\u001b\[2J/)
})

test('any other file is refused as bad input', () => {
  const { status, stderr } = inspect('')
  assert.equal(status, 2)
  assert.match(stderr, /is not a boot log, an IMA list, a quote or a certificate/)
})
