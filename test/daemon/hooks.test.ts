import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { createReadStream, existsSync, globSync, mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { after, test } from 'node:test'
import fc from 'fast-check'
import { hooksOf, parseWebhook } from '../../daemon/hooks.ts'

const folder = mkdtempSync(join(tmpdir(), 'strew-hooks-'))
after(() => rmSync(folder, { recursive: true }))

const text = `"; touch ${folder}/ran; $(touch ${folder}/ran) \`touch ${folder}/ran\``
const alert = { source: 'oslo-1', state: 'problem' as const, key: 'full', text }
const line = `Strew on oslo-1 needs a human: ${text}`
const send = (settings, signal = new AbortController().signal) => hooksOf(settings)[0].send(alert, signal)

test("a command gets the text as data, and none of Strew's secrets", async () => {
  process.env.STREW_RECOVERY_CODE = 'secret'
  await send({ command: ['sh', '-c', '{ cat; env | grep ^STREW_ | sort; } > "$0"', join(folder, 'heard')] })
  assert.deepEqual(readFileSync(join(folder, 'heard'), 'utf8').trimEnd().split('\n'), [
    ...[line, 'STREW_ALERT_KEY=full', 'STREW_ALERT_SOURCE=oslo-1'],
    ...['STREW_ALERT_STATE=problem', `STREW_ALERT_TEXT=${text}`],
  ])
  assert.ok(!existsSync(join(folder, 'ran')))
})

test('a command that fails or is missing is an error, and one that is cut off ends with its children', async () => {
  await assert.rejects(send({ command: ['sh', '-c', 'exit 3'] }), { message: 'it ended with 3' })
  await assert.rejects(send({ command: [join(folder, 'absent')] }), /did not start \(ENOENT\)/)
  const [pipe, limit] = [join(folder, 'pipe'), new AbortController()]
  execFileSync('mkfifo', [pipe])
  const sending = send({ command: ['sh', '-c', '(echo; exec sleep 600) > "$0" & wait', pipe] }, limit.signal)
  const reader = createReadStream(pipe).once('data', () => limit.abort())
  await Promise.all([assert.rejects(sending, /SIGKILL/), once(reader, 'end')])
})

test('a webhook gets JSON, follows no redirect, and is named in no error', async () => {
  const [heard, statuses] = [[], [204, 302]]
  const server = createServer(async (request, response) => {
    heard.push([request.method, request.url, request.headers.authorization, await json(request)])
    response.writeHead(statuses.shift(), { location: '/elsewhere' }).end()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address() as { port: number }
  const webhook = parseWebhook(` http://me:pass@127.0.0.1:${port}/secret?a=b\n`)
  await send({ webhook })
  const body = { source: 'oslo-1', state: 'problem', key: 'full', problem: text, text: line }
  assert.deepEqual(heard, [['POST', '/secret?a=b', `Basic ${btoa('me:pass')}`, body]])
  await assert.rejects(send({ webhook }), { message: 'it answered with status 302' })
  await once(server.close(), 'close')
  await assert.rejects(send({ webhook }), { message: 'it was not reached (ECONNREFUSED)' })
  assert.equal(heard.length, 2)
})

test('a webhook is an HTTP URL, or an error that does not quote it', () => {
  const check = (start, rest) => {
    let url: URL
    try {
      url = parseWebhook(`${start}${rest}/s3cret`)
    } catch (error) {
      return assert.ok(error.name === 'InvalidError' && !error.message.includes('s3cret'))
    }
    assert.match(url.href, /^https?:\/\/\S+$/)
  }
  fc.assert(fc.property(fc.constantFrom('', 'https://', 'http://a', 'file://'), fc.string(), check), { seed: 1 })
})

test('the Prometheus rules name only metrics that a daemon exports', () => {
  const root = join(import.meta.dirname, '../..')
  const namesIn = (file, pattern) =>
    [...readFileSync(join(root, file), 'utf8').matchAll(pattern)].map(([, name]) => name)
  const exported = globSync('{daemon,node,keyserver}/**/*.ts', { cwd: root }).flatMap((file) =>
    namesIn(file, /(?:journal|this)\.(?:count|gauge)\(\s*'(\w+)'/g),
  )
  const named = namesIn('docs/prometheus-rules.yml', /\bstrew_(\w+)/g)
  assert.ok(named.includes('open_problems'))
  assert.deepEqual(
    named.filter((name) => !exported.includes(name)),
    [],
  )
})
