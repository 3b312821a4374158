import assert from 'node:assert/strict'
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { setTimeout } from 'node:timers/promises'
import { verifyQuote } from '../../../crypto/attestation/quote.ts'
import { systemClock } from '../../../platform/clock.ts'
import { openTpm } from '../../../platform/tpm/open.ts'
import { missingPackages } from '../../../platform/tpm/software/packages.ts'
import { softwareTpmPid, stopSoftwareTpm } from '../../../platform/tpm/software/swtpm.ts'
import { testTpm } from '../../support/tpm.ts'

const selection = { bank: 'sha256', indices: [15] }
const unavailable = { name: 'UnavailableError', message: /cannot reach the TPM/ }

/** Arguments that make Node run `code` with the TPM modules in scope. */
function script(code) {
  const modules = ['open', 'software/swtpm'].map((name) => import.meta.resolve(`../../../platform/tpm/${name}.ts`))
  const imports = `import { openTpm } from '${modules[0]}'; import { startSoftwareTpm } from '${modules[1]}';`
  return ['--input-type=module', '-e', imports + code]
}

async function eventually(check) {
  for (let tries = 0; tries < 1000; tries++) {
    if (await check().catch(() => false)) return
    await setTimeout(20)
  }
  assert.fail('it did not happen in time')
}

test('operations that arrive together each get their own answer', async (t) => {
  const { tpm } = await testTpm(t)
  const key = await tpm.attestationKey()
  const challenges = Array.from({ length: 30 }, (_, at) => Buffer.of(at))
  const quotes = await Promise.all(challenges.map((challenge) => tpm.quote(challenge, selection)))
  for (const [at, quote] of quotes.entries())
    assert.deepEqual(verifyQuote(quote, key, challenges[at]).qualifyingData, Buffer.of(at))
})

test('a TPM that is gone gives a typed error, and is used again once it is back', async (t) => {
  const { tpm, tcti, swtpm, reboot } = await testTpm(t)
  const key = await tpm.attestationKey()
  await swtpm.stop()
  await assert.rejects(tpm.quote(Buffer.of(1), selection), unavailable)
  await assert.rejects(openTpm(tcti), unavailable)
  await reboot()
  assert.equal(verifyQuote(await tpm.quote(Buffer.of(1), selection), key, Buffer.of(1)).resetCount, 2)
})

test('a TPM that stalls fails every caller, leaves fs free, and is used again when it wakes', async (t) => {
  let impatient = false
  const clock = { ...systemClock, after: (delayMs, action) => systemClock.after(impatient ? 100 : delayMs, action) }
  const { tpm, tcti, swtpm } = await testTpm(t, { clock })
  await tpm.attestationKey()
  process.kill(swtpm.pid, 'SIGSTOP')
  impatient = true
  await Promise.all(Array.from({ length: 12 }, () => assert.rejects(tpm.quote(Buffer.of(1), selection), unavailable)))
  for (let tries = 0; tries < 8; tries++) await assert.rejects(openTpm(tcti), /still not answered/)
  assert.ok((await readFile(import.meta.filename)).length > 0)
  impatient = false
  process.kill(swtpm.pid, 'SIGCONT')
  await eventually(() => tpm.quote(Buffer.of(1), selection))
})

test('a process can exit, with its own code, while the TPM stalls', async (t) => {
  const { tcti, swtpm } = await testTpm(t)
  process.kill(swtpm.pid, 'SIGSTOP')
  const code = `await openTpm('${tcti}', { timeoutMs: 100 }).catch(() => process.exit(5))`
  assert.equal(spawnSync(process.execPath, script(code), { timeout: 60_000, killSignal: 'SIGKILL' }).status, 5)
})

test('keys that other connections left loaded do not fill the TPM, and those connections carry on', async (t) => {
  const { tcti } = await testTpm(t)
  const tpms = await Promise.all(Array.from({ length: 6 }, () => openTpm(tcti)))
  const key = await tpms[0].attestationKey()
  for (const tpm of [...tpms, ...tpms])
    assert.ok(verifyQuote(await tpm.quote(Buffer.of(1), selection), key, Buffer.of(1)))
  for (const tpm of tpms) await tpm.close()
  await assert.rejects(tpms[0].attestationKey(), /closed/)
})

test('bad arguments are refused by name', async (t) => {
  const { tpm, root } = await testTpm(t)
  const terms = { approvalKey: Buffer.alloc(65), era: 0 }
  for (const call of [
    () => openTpm('tpm'),
    () => tpm.quote(Buffer.alloc(33), selection),
    () => tpm.quote(Buffer.of(1), { bank: 'sha256', indices: [] }),
    () => tpm.readPcrs({ bank: 'sha256', indices: [24] }),
    () => tpm.extendPcr(-1, Buffer.of(1)),
    () => tpm.extendPcr(15, Buffer.alloc(1025)),
    () => tpm.seal(Buffer.alloc(129), terms),
    () => tpm.seal(Buffer.alloc(32), { ...terms, approvalKey: Buffer.alloc(32) }),
  ]) {
    await assert.rejects(call, { name: 'InvalidError' })
  }
  await assert.rejects(openTpm(`device:${join(root, 'absent')}`), /Check that the device exists/)
})

test("a folder's path may be long, and hold commas and spaces", async (t) => {
  const { tpm } = await testTpm(t, { subfolder: `a=b, c ü/${'long'.repeat(50)}` })
  assert.deepEqual(await tpm.readPcrs(selection), [{ index: 15, value: Buffer.alloc(32) }])
})

test('a software TPM ends with a process that is killed, unless it is detached', async (t) => {
  const { root } = await testTpm(t)
  const [attached, detached] = [join(root, 'attached'), join(root, 'detached')]
  const code = `await startSoftwareTpm('${attached}'); await startSoftwareTpm('${detached}', { detached: true })
    process.kill(process.pid, 'SIGKILL')`
  try {
    assert.deepEqual(await once(spawn(process.execPath, script(code)), 'exit'), [null, 'SIGKILL'])
    await eventually(async () => (await softwareTpmPid(attached)) === undefined)
    assert.ok(await softwareTpmPid(detached))
  } finally {
    await Promise.all([attached, detached].map(stopSoftwareTpm))
  }
  assert.equal(await softwareTpmPid(detached), undefined)
})

test('only the libraries and programs that the system lacks are fetched', () => {
  const simulation = [
    'Inst libsystemd0 [252.38-1] (252.39-1 Debian:12.15/oldstable [amd64])',
    'Inst udev (252.39-1 Debian:12.15/oldstable [amd64])',
    'Inst libtss2-esys-3.0.2-0t64 (4.0.1-7.1ubuntu5 Ubuntu:24.04/noble [amd64])',
    'Inst swtpm (0.7.3-0ubuntu5 Ubuntu:24.04/noble [amd64])',
    'Conf swtpm (0.7.3-0ubuntu5 Ubuntu:24.04/noble [amd64])',
  ]
  assert.deepEqual(missingPackages(simulation.join('\n')), ['libtss2-esys-3.0.2-0t64', 'swtpm'])
})

test('a system with neither swtpm nor apt is told what to install', async (t) => {
  const { root } = await testTpm(t)
  const env = { PATH: root, XDG_CACHE_HOME: root }
  const { stderr } = spawnSync(process.execPath, script(`await startSoftwareTpm('${root}/new')`), { env })
  assert.match(stderr.toString(), /dnf install swtpm tpm2-tss/)
})
