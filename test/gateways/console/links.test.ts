import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, test } from 'node:test'
import fc from 'fast-check'
import { attachment, rangeIn } from '../../../gateways/console/send-file.ts'
import { fuzz } from '../../support/fuzz.ts'
import { serve, smallVault, startSite } from './harness.ts'

const { network, client, vault, id, site, store, stop } = await startSite()
after(stop)

const browser = { accept: 'text/html,application/xhtml+xml,*/*;q=0.8' }
const statusOf = async (path, options = {}, at = site) => (await at.send(path, options)).status
const linkTo = async (file, terms = {}, at = site) =>
  (await at.call('createLink', { ...file, lifetimeMs: 3_600_000, once: false, ...terms })).path
const report = await store('private/report.txt', '0123456789')

test('a link gives the version that it was made for, with no token, and a download can resume', async () => {
  const link = await linkTo(await store('draft', 'first words'))
  await store('draft', 'second')
  const { text, headers } = await site.send(link)
  assert.equal(text, 'first words')
  const rest = await site.send(link, { headers: { range: 'bytes=6-', 'if-range': headers.etag } })
  assert.deepEqual([rest.status, rest.text, rest.headers['content-range']], [206, 'words', 'bytes 6-10/11'])
  assert.equal((await site.send(link, { headers: { range: 'bytes=6-', 'if-range': '"0"' } })).text, 'first words')
  assert.equal(await statusOf(link, { headers: { range: 'bytes=11-' } }), 416)
})

test('of many who race for a link that works once, through two gateways, one gets the file', async () => {
  await using second = await serve(client)
  const link = await linkTo(report, { once: true })
  const racers = Array.from({ length: 16 }, (_, at) =>
    (at % 2 ? site : second).send(link, { method: at % 3 ? 'GET' : 'POST', headers: { range: 'bytes=0-1' } }),
  )
  const answers = await Promise.all(racers)
  const winners = answers.filter(({ status }) => status !== 404)
  assert.deepEqual(
    winners.map(({ text }) => text),
    ['0123456789'],
  )
})

test('after a restart a spent link stays spent and an unspent one works, and the disk holds neither', async () => {
  const links = []
  {
    await using first = await serve(client)
    links.push(await linkTo(report, { once: true }, first), await linkTo(report, { once: true }, first))
    assert.equal(await statusOf(links[0], {}, first), 200)
  }
  await using next = await serve(client)
  const statuses = []
  for (const link of [links[0], links[1], links[1]]) statuses.push(await statusOf(link, {}, next))
  assert.deepEqual(statuses, [404, 200, 404])
  const folder = join(client.home, 'gateway')
  const onDisk = Buffer.concat(readdirSync(folder).map((name) => readFileSync(join(folder, name))))
  assert.ok(onDisk.includes(report.path))
  for (const link of links) assert.ok(!onDisk.includes(link.split('/').at(-1)))
})

test('neither a HEAD, a preview nor a look in a browser spends a link', async () => {
  const link = await linkTo(report, { once: true })
  assert.equal((await site.send(link, { method: 'HEAD' })).headers['content-length'], '10')
  for (const headers of [browser, { accept: '*/*', 'user-agent': 'Slackbot-LinkExpanding 1.0' }]) {
    const { status, text } = await site.send(link, { headers })
    assert.equal(status, 200)
    assert.match(text, /report\.txt.*<form method="post">.*works once/s)
    assert.doesNotMatch(text, /private\/|0123456789/)
  }
  assert.equal((await site.send(link, { method: 'POST', headers: { ...browser, origin: 'null' } })).text, '0123456789')
  const again = await site.send(link, { headers: browser })
  assert.deepEqual([again.status, /no longer works/.test(again.text)], [404, true])
  assert.ok((await site.call('links', { vault: id }))[0].usedMs)
})

test('a read that cannot start leaves the link unspent, and names no peer to its bearer', async () => {
  const link = await linkTo(await store('outage', 'still here'), { once: true })
  const down = ['storage-1', 'storage-2', 'storage-3']
  await network.stop(...down)
  const { status, text } = await site.send(link)
  for (const name of down) await network.start(name)
  assert.equal(status, 503)
  assert.doesNotMatch(text, /storage-|papers/)
  assert.equal((await site.send(link)).text, 'still here')
})

test('an empty file spends its link too', async () => {
  const link = await linkTo(await store('empty', ''), { once: true })
  assert.deepEqual([await statusOf(link), await statusOf(link)], [200, 404])
})

test("a link ends when it is withdrawn, its file is deleted or its maker's access ends", async () => {
  const withdrawn = await linkTo(report)
  await site.call('withdrawLink', (await site.call('links', { vault: id }))[0])
  const deleted = await linkTo(await store('regret', 'x'))
  await vault.delete('regret')
  const owner = network.client()
  const theirs = await owner.createVault('theirs', smallVault)
  await theirs.share(client.user, 'reader')
  await site.call('vaults')
  const unshared = await linkTo(await store('theirs', 'x', theirs))
  assert.equal(await statusOf(unshared), 200)
  await theirs.unshare(client.user)
  for (const link of [withdrawn, deleted, unshared, '/-/get/', '/-/get/unknown'])
    assert.equal(await statusOf(link), 404)
})

test('stored HTML and SVG leave only as sandboxed downloads, and their names stay text', async () => {
  for (const name of ['<img src=x onerror=alert(1)>.html', 'a"\r\nb\u202e.svg']) {
    const file = await store(name, '<svg xmlns="http://www.w3.org/2000/svg"><script>alert(1)</script></svg>')
    const link = await linkTo(file)
    const answers = [
      await site.send((await site.call('download', file)).path, { headers: browser }),
      await site.send(link, { method: 'POST', headers: browser }),
      await site.post('content', file),
    ]
    for (const { headers, text } of answers) {
      assert.match(text, /^<svg/)
      assert.equal(headers['content-type'], 'application/octet-stream')
      assert.equal(headers['x-content-type-options'], 'nosniff')
      assert.match(headers['content-disposition'], /^attachment;/)
      assert.match(headers['content-security-policy'], /^sandbox allow-downloads;/)
    }
    assert.doesNotMatch((await site.send(link, { headers: browser })).text, /<img src=x|\u202e/)
  }
})

test("a link expires, and the page's own download does so within a minute", async () => {
  const [link, ticket] = [await linkTo(report, { lifetimeMs: 120_000 }), (await site.call('download', report)).path]
  const statuses = []
  for (let step = 0; step < 3; step++, network.aheadMs += 61_000)
    statuses.push([await statusOf(link), await statusOf(ticket)].join())
  assert.deepEqual(statuses, ['200,200', '200,404', '404,404'])
  assert.equal((await site.post('createLink', { ...report, lifetimeMs: 2 ** 40, once: false })).status, 400)
})

test('any name makes a well-formed header, and any range lies within the file', async () => {
  const wellFormed = /^attachment; filename="[ !#-[\]-~]+"; filename\*=UTF-8''[\w.~%-]+$/
  await fuzz(fc.property(fc.string({ unit: 'binary' }), (name) => wellFormed.test(attachment(name))))
  assert.match(attachment('a/café 1.txt'), /''caf%C3%A9%201\.txt$/)
  await fuzz(
    fc.property(fc.nat(99), fc.oneof(fc.nat(200), fc.string()), (from, to) => {
      const range = rangeIn(`bytes=${from}-${to}`, 100)
      return !range || (range.first === from && range.first <= range.last && range.last < 100)
    }),
  )
})
