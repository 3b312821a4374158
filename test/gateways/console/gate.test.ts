import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { after, test } from 'node:test'
import fc from 'fast-check'
import { callsOf } from '../../../gateways/console/calls.ts'
import { checkHost } from '../../../gateways/console/gate.ts'
import { fuzz } from '../../support/fuzz.ts'
import { serve, startSite } from './harness.ts'

const { client, vault, id, site, store, stop } = await startSite({}, { domains: ['files.example.org'] })
after(stop)
const { port } = site.signInUrl

test('the sign-in address keeps its token in the fragment, and names an address that a browser can open', () => {
  assert.match(site.signInUrl.href, /^http:\/\/127\.0\.0\.1:\d+\/-\/#token=[\w-]{32}$/)
  const hostOf = (...given) => new URL(site.service.signInUrl(...given)).host
  assert.equal(hostOf('http://0.0.0.0:7333'), '127.0.0.1:7333')
  assert.equal(hostOf('http://[::]:7333'), '[::1]:7333')
  assert.equal(hostOf('https://0.0.0.0:7333', 'files.example.org'), 'files.example.org:7333')
})

test('the page holds no secret, sets no cookie and may run only its own script', async () => {
  assert.equal((await site.send('/')).headers.location, '/-/')
  const { status, headers, text } = await site.send('/-/')
  assert.equal(status, 200)
  for (const secret of [site.authorization.slice(7), client.user, id]) assert.ok(!text.includes(secret))
  assert.equal(headers['set-cookie'], undefined)
  assert.equal(headers['referrer-policy'], 'no-referrer')
  const policy = headers['content-security-policy'].split('; ')
  const [, script] = /<script type="module">(.*?)<\/script>/s.exec(text)
  assert.ok(policy.includes(`script-src 'sha256-${createHash('sha256').update(script).digest('base64')}'`))
  for (const directive of ["default-src 'none'", "frame-ancestors 'none'", "connect-src 'self'"]) {
    assert.ok(policy.includes(directive), directive)
  }
})

test('every call needs the token, and takes it from no cookie or query', async () => {
  const token = site.authorization.slice(7)
  for (const name of [...callsOf(client, undefined).keys(), 'upload', 'content']) {
    const method = name === 'upload' ? 'PUT' : 'POST'
    const path = `/-/api/${name}?token=${token}&vault=${id}&path=uninvited`
    assert.equal(
      (await site.send(path, { method, headers: { cookie: `token=${token}` }, body: '{}' })).status,
      401,
      name,
    )
  }
  for (const authorization of ['Bearer ', token, site.authorization.slice(0, -1), `${site.authorization}x`]) {
    assert.equal((await site.post('overview', {}, { authorization })).status, 401)
  }
  assert.deepEqual(await vault.versions('uninvited'), [])
  assert.deepEqual(await site.call('overview'), { user: client.user, softwareTpms: true })
})

test("one run's token is worthless to the next", async () => {
  await using next = await serve(client)
  assert.equal((await next.post('overview', {}, { authorization: site.authorization })).status, 401)
})

test('a page of another origin is refused even with the token, another port of this host too', async () => {
  const others = ['https://elsewhere.example', 'null', 'http://127.0.0.1:1', `http://localhost:${port}`, `${site.url}0`]
  for (const origin of others) assert.equal((await site.post('overview', {}, { origin })).status, 403, origin)
  for (const from of ['cross-site', 'same-site']) {
    assert.equal((await site.post('overview', {}, { 'sec-fetch-site': from })).status, 403)
  }
  const asking = { origin: others[0], 'access-control-request-method': 'POST' }
  const preflight = await site.send('/-/api/overview', { method: 'OPTIONS', headers: asking })
  assert.deepEqual([preflight.status, preflight.headers['access-control-allow-origin']], [403, undefined])
  assert.equal((await site.post('overview', {}, { origin: site.url, 'sec-fetch-site': 'same-origin' })).status, 200)
})

test('the page, the calls and the links answer only to the names of this gateway', async () => {
  const link = await site.call('createLink', { ...(await store('note', 'x')), lifetimeMs: 600_000, once: false })
  const statuses = async (host) => [
    (await site.send('/-/', { headers: { host } })).status,
    (await site.post('overview', {}, { host, origin: `http://${host.toLowerCase()}` })).status,
    (await site.send(link.path, { headers: { host } })).status,
  ]
  for (const host of [
    'rebound.example',
    `127.0.0.1.rebound.example:${port}`,
    'localhost@rebound.example',
    '192.0.2.1',
  ]) {
    assert.deepEqual(await statuses(host), [403, 403, 403], host)
  }
  for (const host of [`localhost:${port}`, 'LOCALHOST:9000', `[::1]:${port}`, 'files.example.org']) {
    assert.deepEqual(await statuses(host), [200, 200, 200], host)
  }
})

test('an exposed gateway answers to the address that was dialled, and to no longer name that holds it', async () => {
  const check = (host) => checkHost({ headers: { host }, socket: { localAddress: '::ffff:192.0.2.7' } }, [])
  check('192.0.2.7:7333')
  assert.throws(() => check(undefined), { name: 'DeniedError' })
  const lookalikes = fc.tuple(fc.string(), fc.constantFrom('192.0.2.7', 'localhost'), fc.string())
  const others = lookalikes.filter(([before, , behind]) => before !== '' || !/^(:\d+)?$/.test(behind))
  await fuzz(fc.property(others, (parts) => assert.throws(() => check(parts.join('')), { name: 'DeniedError' })))
})

test('bad input gets a refusal that names its cause', async () => {
  const raw = (name, body, method = 'POST') =>
    site.send(`/-/api/${name}`, { method, headers: { authorization: site.authorization }, body })
  const cases = [
    [await raw('list', '{"vault":'), 400, /not JSON/],
    [await raw('list', `"${'x'.repeat(70_000)}"`), 413, /at most/],
    [await raw('list', undefined, 'GET'), 405, /POST/],
    [await raw('constructor', '{}'), 404, /no such call/],
    [await raw(`upload?vault=${id}&path=%ff`, 'x', 'PUT'), 400, /UTF-8/],
    [await raw(`upload?vault=${id}&path=a&modifiedMs=soon`, 'x', 'PUT'), 400, /modifiedMs/],
    [await site.post('versions', { vault: id, path: 'é'.repeat(600) }), 400, /limit is 1024/],
    [await site.post('members', { vault: '0'.repeat(64) }), 404, /no such vault/],
    [await site.post('share', { vault: id, user: 'bob', role: 'reader' }), 400, /strew whoami/],
  ]
  for (const [{ status, text }, expected, cause] of cases) {
    assert.equal(status, expected, text)
    assert.match(JSON.parse(text).message, cause)
  }
  const names = fc.constantFrom('list', 'search', 'restore', 'remove', 'createLink', 'createVault', 'locate', 'content')
  await fuzz(
    fc.asyncProperty(names, fc.jsonValue(), async (name, body) =>
      assert.equal((await site.post(name, body)).status, 400),
    ),
    50,
  )
})
