import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { after, test } from 'node:test'
import { GetObjectCommand, S3Client } from '@aws-sdk/client-s3'
import { getSignedUrl } from '@aws-sdk/s3-request-presigner'
import { dragIn, launchChromium, startConsole } from '../gateways/console/browser.ts'
import { eventually, startDevnet } from '../support/devnet.ts'

const browser = await launchChromium()
const network = await startDevnet({ storage: 4, keyservers: 3, settings: ['repair.grace=2s'] })
const [ada, bob] = await Promise.all([network.user(), network.user()])
let gateway = await startConsole(ada)
after(async () => {
  await Promise.all([browser.close(), gateway.stop()])
  await network.close()
})

const context = await browser.newContext({ viewport: { width: 1280, height: 800 }, reducedMotion: 'reduce' })
context.setDefaultTimeout(60_000)
const page = await context.newPage()
const [requests, faults] = [[], []]
page.on('request', (request) => requests.push(request))
page.on('pageerror', (error) => faults.push(error.message))
page.on('console', (message) => /Content Security|Trusted/i.test(message.text()) && faults.push(message.text()))

const press = (name, within = page) => within.getByRole('button', { name, exact: true }).click()
const follow = (name) => page.getByRole('link', { name, exact: true }).click()
const sees = (text, within = page) => within.getByText(text).first().waitFor()
const dialog = page.getByRole('dialog')
const details = page.getByRole('complementary', { name: 'File details' })

async function downloaded(on, act) {
  const [download] = await Promise.all([on.waitForEvent('download'), act()])
  return { name: download.suggestedFilename(), bytes: readFileSync(await download.path()) }
}

function onDisk(path, content) {
  const file = join(ada.cwd, path)
  mkdirSync(dirname(file), { recursive: true })
  writeFileSync(file, content)
  return file
}

const scan = randomBytes(3_000_000)
const markup = '<img src=x onerror=alert(1)>.html'
const script = "<script>document.title = 'ran'; localStorage.setItem('ran', 'yes')</script>"

test('the printed address signs in, and its token leaves the address bar', async () => {
  await page.goto(gateway.url.origin)
  await sees('Sign in to Strew')
  await page.goto(gateway.url.href)
  await sees('Make your first vault')
  await sees('This network allows software TPMs')
  assert.doesNotMatch(page.url(), /token/)
  assert.deepEqual(await context.cookies(), [])
  await page.reload()
  await sees('Make your first vault')
})

test('a vault that the network cannot hold is refused with the reason, and a smaller one is made', async () => {
  await press('Make a vault')
  await page.keyboard.type('papers')
  await page.keyboard.press('Enter')
  await sees(/storage peers/, dialog.getByRole('alert'))
  await dialog.getByText('Redundancy').click()
  const counts = { 'Pieces needed': 2, 'Pieces stored': 4, 'Key servers needed': 2, 'Key servers': 3 }
  for (const [label, count] of Object.entries(counts)) await dialog.getByLabel(label, { exact: true }).fill(`${count}`)
  await press('Make vault')
  await sees('This vault is empty')
})

test('a dropped folder is stored whole, with progress', async () => {
  for (let at = 0; at < 110; at++) onDisk(`trip/notes/${at}.txt`, `note ${at}`)
  onDisk('trip/café scan.bin', scan)
  mkdirSync(join(ada.cwd, 'trip/nothing yet'))
  const svg = `<svg xmlns="http://www.w3.org/2000/svg">${script}</svg>`
  const dropped = [
    join(ada.cwd, 'trip'),
    onDisk(markup, script),
    onDisk('drawing.svg', svg),
    onDisk('plan.txt', 'first'),
  ]
  await dragIn(page, dropped, () => sees('Drop to upload'))
  await page.getByRole('progressbar').waitFor()
  await sees('115 files stored')
  assert.equal((await ada.json(['ls', 'papers:trip/notes'])).length, 110)
  await follow('trip')
  await sees('nothing yet')
})

test('the keyboard alone finds a file and downloads it', async () => {
  await page.keyboard.press('/')
  await page.keyboard.type('CAFE')
  await sees('1 match')
  await page.keyboard.press('ArrowDown')
  await page.keyboard.press('Enter')
  await sees('Survives 2 more losses', details)
  await page.keyboard.press('Tab')
  await page.keyboard.press('Tab')
  const { name, bytes } = await downloaded(page, () => page.keyboard.press('Enter'))
  assert.deepEqual([name, bytes.equals(scan)], ['café scan.bin', true])
  await page.keyboard.press('Escape')
  await page.locator('.rows a:focus').waitFor()
})

test('a file that was overwritten and then deleted is restored to its first version', async () => {
  await follow('All files')
  const [chooser] = await Promise.all([page.waitForEvent('filechooser'), press('Upload files')])
  await chooser.setFiles(onDisk('plan.txt', 'second'))
  await follow('plan.txt')
  await sees('second', details)
  await press('Delete', details)
  await press('Delete', dialog)
  await sees('This file was deleted')
  await details.getByRole('button', { name: 'Restore' }).last().click()
  await sees('first', details)
  assert.equal((await ada.ok(['get', 'papers:plan.txt', '-'])).stdout, 'first')
})

test('a link that works once survives a look, and gives a stranger the file once', async () => {
  await press('Make a link')
  await dialog.getByLabel('Works only once').check()
  await press('Make link')
  const link = await dialog.getByLabel('The link').inputValue()
  await press('Done')
  const stranger = await browser.newPage()
  await stranger.goto(link)
  await stranger.reload()
  const { bytes } = await downloaded(stranger, () => stranger.getByRole('button').dblclick())
  assert.equal(bytes.toString(), 'first')
  assert.ok(await stranger.getByRole('button').isDisabled())
  await stranger.goto(link)
  await sees('This link no longer works', stranger)
  await stranger.close()
  await follow('Links')
  await page.getByText('Used', { exact: true }).waitFor()
})

test("stored HTML and SVG never run in the console's origin, through the console or through S3", async () => {
  await follow('Files')
  const credentials = await ada.json(['gateway', 'key', 'create'])
  const s3 = new S3Client({ endpoint: gateway.url.origin, region: 'us-east-1', forcePathStyle: true, credentials })
  const tab = await context.newPage()
  for (const [Key, ResponseContentType] of Object.entries({ [markup]: 'text/html', 'drawing.svg': 'image/svg+xml' })) {
    await follow(Key)
    await sees(script, details)
    const answer = await tab.goto(
      await getSignedUrl(s3, new GetObjectCommand({ Bucket: 'papers', Key, ResponseContentType })),
    )
    assert.deepEqual([answer.status(), answer.headers()['content-type']], [200, ResponseContentType])
    assert.deepEqual(await tab.evaluate(() => [window.origin, document.title]), ['null', ''])
  }
  await tab.close()
  assert.equal(await page.locator('main img').count(), 0)
  assert.equal(await page.evaluate(() => localStorage.getItem('ran')), null)
})

test('a member who is added can read, and one who is removed cannot', async () => {
  await follow('Members')
  await page.getByLabel('User ID', { exact: true }).fill(bob.user)
  await press('Add')
  await sees('Member added')
  assert.equal((await bob.ok(['get', 'papers:plan.txt', '-'])).stdout, 'first')
  await page.getByRole('button', { name: /^Remove user-/ }).click()
  await press('Remove', dialog)
  await sees('Member removed')
  assert.equal((await bob.run(['get', 'papers:plan.txt', '-'])).code, 4)
})

test('every section fits a narrow screen, and dark follows the system', async () => {
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor)
  const light = await background()
  await page.emulateMedia({ colorScheme: 'dark' })
  assert.notEqual(await background(), light)
  await page.setViewportSize({ width: 340, height: 700 })
  for (const [section, content] of Object.entries({
    Links: 'plan.txt',
    Members: ada.user,
    Files: 'Versions',
    Network: 'Healthy',
  })) {
    await follow(section)
    await sees(content)
    const overflow = ({ scrollWidth, clientWidth }) => scrollWidth - clientWidth
    for (const part of await page.locator('html, .pane, .details').all())
      assert.equal(await part.evaluate(overflow), 0, section)
  }
  await page.setViewportSize({ width: 1280, height: 800 })
})

test("the picture shows a file's holders, a loss, its repair and a tampered peer, with no reload", async () => {
  await press('Choose another file')
  await page.getByLabel('Find a file').fill('scan')
  await follow('trip/café scan.bin')
  await sees('Survives 2 more losses')
  const holders = () => page.locator('.spot.holds').allInnerTexts()
  const row = (name) => page.getByRole('row').filter({ hasText: name })
  assert.deepEqual(await holders(), ['storage-1', 'storage-2', 'storage-3', 'storage-4'])
  await sees('Attested', row('storage-1'))
  await network.operator.ok(['devnet', 'stop', 'storage-1'])
  await sees('Survives 1 more loss')
  await sees('Unreachable', row('storage-1'))
  await network.operator.ok(['devnet', 'add', 'storage'])
  await sees(/Rebuilt \d+ pieces? on storage-5/)
  await sees('Survives 2 more losses')
  await eventually(async () => assert.deepEqual(await holders(), ['storage-2', 'storage-3', 'storage-4', 'storage-5']))
  await network.operator.ok(['devnet', 'tamper', 'key-3'])
  await sees(/Refused.*PCR/, row('key-3'))
})

test('a stopped gateway is named as the cause, and a restarted one asks for its new address', async () => {
  assert.equal((await gateway.stop()).code, 0)
  await follow('Members')
  await sees('No answer from the gateway')
  gateway = await startConsole(ada, gateway.url.port)
  await page.evaluate(() => document.dispatchEvent(new Event('visibilitychange')))
  await sees('Sign in again')
  await page.getByLabel('The console’s address').fill(gateway.url.href)
  await press('Sign in')
  await sees(ada.user)
})

test('the page loaded nothing from elsewhere, sent no referrer and raised no error', () => {
  assert.ok(requests.length > 100)
  for (const request of requests.filter((one) => !/^(data|blob):/.test(one.url()))) {
    assert.equal(new URL(request.url()).origin, gateway.url.origin)
    assert.ok(!request.headers().referer, request.url())
  }
  assert.deepEqual(faults, [])
})
