import base64
import json
import random
import string

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from genie_mesh.governance.checks.content.scanner import Scanner
from genie_mesh.governance.checks.content.settings import PiiSettings

SCANNER = Scanner(PiiSettings(), b"key")
CHANCE = random.Random(7)


def generated(length, alphabet=string.ascii_letters + string.digits):
    return "".join(CHANCE.choices(alphabet, k=length))


PASSWORD, TOKEN = generated(14), generated(32)
AWS_ID = "AKIA" + generated(16, string.ascii_uppercase)
# The secret stands between the angle quotes.
FOUND = [
    form.replace("<P>", f"«{PASSWORD}»").replace("<T>", f"«{TOKEN}»")
    for form in [
        "DB_PASSWORD=«hunter2»",
        "DB_PASSWORD=«sunshine»",
        "DB_PASSWORD_PROD=«Kx7&a(b#9;z»",
        "Server=db;Password={«Tr4ck9;Lamp7Vex»};",
        "Server=db;Password=«sunshine»;Initial Catalog=shop",
        "host=db,password=<P>,port=5432",
        "password: «sunshine»\n",
        'password = "«correct horse battery staple»"',
        'let password: &str = "<P>";',
        'password: str | None = "<P>"',
        "'password'   => '<P>',",
        "define('DB_PASSWORD', '<P>');",
        'source.setPassword("<P>");',
        "<password>\n  <P>\n</password>",
        '<add key="SmtpPassword" value="<P>" />',
        "- name: DB_PASSWORD\n  value: <P>",
        "**Password:** <P>",
        "Password: «Summer2024!»",
        "Password:\n  <P>\n",
        "PASSWORD=${DB_PASSWORD:-<P>}",
        "| Password | <P> |",
        "\n| user | password | role |\n|---|---|---|\n| ann lee | <P> | admin |\n| bo | <P> | guest |\n",
        "user,password\nAnn Lee,<P>\nBo Li,<P>\n",
        "The password for ann is <P>.",
        "Mot de passe : <P>",
        "Пароль: <P>",
        "数据库密码是<P>请保存",
        "비밀번호: <P>",
        "API key: <T>",
        "mysql -h db -u root -p<P> shop",
        "docker login -u ann -p <P>",
        "sshpass -p '<P>' ssh -p 2222 host",
        "curl -s \\\n  -u ann:<P> https://api.example",
        "deploy --password <P> --token=<T>",
        "CREATE USER ann IDENTIFIED WITH plugin BY '<P>';",
        "Authorization: SSWS <T>",
        "Cookie: theme=dark; lang=en; sessionid=<T>; tz=utc\n",
        "https://files.example/a?X-Amz-Signature=<T>&x-id=GetObject",
        "redis://:<P>@cache.example",
        f"old_«{AWS_ID}»_prev",
        f"https://api.telegram.org/bot7012345678:«AA{generated(33)}»/getMe",
    ]
]
UNCHANGED = [
    'f"mysql://{login}:{pw}@{host}/shop"',
    '"amqp://%s:%s@%s/"',
    "postgres://app:${DB_PASSWORD}@db/shop",
    'password := os.Getenv("DB_PASSWORD")',
    "Password: cfg.DB.Password,",
    "String password = request.getParameter(name);",
    "pub api_key: Option<String>,",
    "let token = Token::new(kind)?;",
    "@password = params[:password]",
    "$password = $_POST['password'];",
    "'secret' => $this->clientSecret,",
    "public string Password { get; set; }",
    "password = random_password.db2.result",
    "password: ${{ secrets.DB_PASSWORD }}",
    "password: !vault |",
    'PASSWORD="$(cat /run/secrets/db)"',
    "PASSWORD=$1",
    "PKCS8_PRIV_KEY_INFO *d2i_PKCS8_PRIV_KEY_INFO_fp(FILE *fp);",
    '<a href="/password">Change</a>',
    "password:\n  secretKeyRef:\n",
    "connect(user=user, password=password2)",
    "secretKey: Uint8Array",
    "password: str",
    'PASSWORD_FIELD = "user_password"',
    'fields = ("password", "email")',
    "API_KEY=your-api-key-here",
    "PWD=/home/ann/shop",
    "mysql -u root -p shop",
    "docker run -p 8080:80 -u 1000:1000 image",
    "Password: at least 8 characters",
    "Boarding pass: BA2490X",
    "The secret is well-kept.",
    "pip install sk-learn-contrib-lightning-tools",
    f"Next page token: {TOKEN}",
    f"https://api.example/items?pageToken={TOKEN}&sync_token={TOKEN}",
    f"IDEMPOTENCY_KEY={TOKEN}",
]


def plain(form):
    return form.replace("«", "").replace("»", "")


def redacted(value):
    return SCANNER.scan(value, "run").value


@pytest.mark.parametrize("form", FOUND, ids=range(len(FOUND)))
def test_exactly_the_secret_is_replaced(form):
    text = plain(form)
    found = [text[finding.start : finding.end] for finding in SCANNER.scan(text, "run").findings]
    assert found == [part.partition("»")[0] for part in form.split("«")[1:]]
    assert SCANNER.scan(redacted(text), "run").findings == []


@pytest.mark.parametrize("text", UNCHANGED, ids=range(len(UNCHANGED)))
def test_code_prose_and_handles_are_left_alone(text):
    assert redacted(text) == text


@pytest.mark.parametrize(
    ("key", "value", "masked"),
    [
        ("password", "sunshine", "[S]"),
        ("пароль", PASSWORD, "[S]"),
        ("accessToken", TOKEN, "[S]"),
        ("Authorization", f"Token {TOKEN}", "Token [S]"),
        ("Cookie", f"lang=en; sid={TOKEN}", "lang=en; sid=[S]"),
        ("password", "is too short", None),
        ("token", "USDC", None),
        ("ClientToken", TOKEN, None),
        ("signature", TOKEN, None),
        ("secret_name", "prod/db2/main", None),
    ],
    ids=range(10),
)
def test_a_json_key_is_the_name_of_its_value(key, value, masked):
    scan = SCANNER.scan({key: value}, "run")
    assert scan.value[key].replace(next(iter(scan.originals), "[S]"), "[S]") == (masked or value)


@pytest.mark.parametrize("size", [1, 61, 30_001])
@pytest.mark.parametrize("form", ["{}", '<img src="data:image/png;base64,{}">', "![chart](data:image/png;base64,{})"])
def test_an_image_is_left_alone_and_a_key_beside_it_is_not(size, form):
    image = form.format(base64.b64encode(b"\x89PNG\r\n\x1a\n" + CHANCE.randbytes(size)).decode() + f"+{AWS_ID}/AA")
    assert redacted({"screenshot": image}) == {"screenshot": image}
    assert SCANNER.mask(f"{image} {AWS_ID}") == f"{image} [SECRET]"


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([*map(plain, FOUND), *UNCHANGED, "and so on " * 8]),
            st.sampled_from([" ", "\n", ", ", " and so on" * 9 + " "]),
        ),
        max_size=4,
    ),
    st.integers(1, 12),
)
def test_any_split_of_a_stream_redacts_as_the_whole_does(pieces, size):
    text = "".join(piece + gap for piece, gap in pieces)
    assert streamed(text, size) == redacted(text)


@pytest.mark.parametrize("form", FOUND, ids=range(len(FOUND)))
def test_each_form_can_arrive_a_character_at_a_time(form):
    text = f"So then {plain(form)} and that is all there is to say."
    assert streamed(text, 1) == redacted(text)


def streamed(text, size):
    sent = held = ""
    for start in range(0, len(text), size):
        held += text[start : start + size]
        cut = SCANNER.settled(held)
        sent, held = sent + redacted(held[:cut]), held[cut:]
    return sent + redacted(held)


def test_prose_flows_again_soon_after_a_name():
    text = "Your password is safe with us, and nobody will ever ask you for i"
    assert SCANNER.settled(text) == len(text) - 1


@pytest.mark.parametrize(
    "content",
    [
        "\x1b[1mpassword\x1b[0m: \x1b[33mVALUE\x1b[0m",
        '"\\u001b[01;31m\\u001b[Kpassword=VALUE\\u001b[m"',
        "     3\tpassword: |\n     4\t  VALUE\n     5\tport: 80",
        "  3\u2192password: |\n  4\u2192  VALUE\n",
        '    11\t- name: DB_PASSWORD\n    12\t  value: "VALUE"\n',
        "a.yml:11:- name: DB_PASSWORD\na.yml-12-  value: VALUE\n",
        "apiVersion: v1\ndata:\n  user: YWRtaW4=\n  dsn: VALUE\nkind: Secret\nmetadata:\n  name: port: 80\n",
        "1\tkind: Secret\n2\tdata:\n3\t  dsn: VALUE\n4\t---\n5\tkind: ConfigMap\n6\tdata:\n7\t  port: 80",
        '{"data": {"dsn": "VALUE"}, "kind": "Secret"}',
        {"kind": "Secret", "data": {"dsn": "VALUE"}},
    ],
)
async def test_a_secret_in_colour_in_a_numbered_listing_or_in_a_kubernetes_secret_is_redacted(server, content):
    sent = json.dumps(content).replace("VALUE", value := "cG9zdGdyZXM6Ly91OnBAaC9kYg9x")
    received = json.dumps((await server.gate("tool_result", tool="read", content=json.loads(sent)))["content"])
    assert value not in received
    assert ("port: 80" in received) == ("port: 80" in sent)
