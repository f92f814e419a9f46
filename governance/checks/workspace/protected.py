"""The names of files and folders that run by themselves or hold credentials.

Each rule looks at one name alone, so it holds whichever folder a tool starts from.
"""

import re
import unicodedata

_VERSION_CONTROL = ".git git~1 .gitconfig .gitmodules .git-credentials .hg .hgrc .svn .jj"
_HOOK_MANAGERS = """.githooks .husky .huskyrc .lefthook .lefthook-local lefthook .pre-commit-config.yaml
    .pre-commit-config.yml .pre-commit-hooks.yaml prek.toml .overcommit.yml .git-hooks"""
_CI = """.github .gitlab .gitea .forgejo .circleci .buildkite .woodpecker .teamcity .tekton .semaphore
    .azure-pipelines .azuredevops jenkinsfile"""
_SHELL_PROFILES = """.profile .bashrc .bash_profile .bash_login .bash_logout .bash_aliases .bash_history .zshrc .zshenv
    .zprofile .zlogin .zlogout .zsh_history .kshrc .cshrc .tcshrc .login .xprofile .xinitrc .pam_environment .inputrc
    .envrc .direnv .mise .mise.toml mise.toml .config .local config.fish launchagents launchdaemons"""
_EDITORS_AND_AGENTS = """.vscode .idea .zed .devcontainer .devcontainer.json .vim .vimrc .exrc .nvim.lua .emacs .emacs.d
    .dir-locals.el .claude .claude.json .cursor .cursorrules .codex .gemini .windsurf .continue .roo .kiro .amazonq
    .opencode opencode.json .aider.conf.yml .mcp.json mcp.json claude_desktop_config.json"""
_CREDENTIALS = """.ssh .aws .azure .gcloud .kube .docker .gnupg .password-store .terraform.d .terraformrc .vault-token
    .npmrc .yarnrc .yarnrc.yml .pypirc .netrc _netrc .pgpass .my.cnf .s3cfg .boto .htpasswd .cargo .m2 .gem .curlrc
    .wgetrc .ripgreprc .jq authorized_keys"""
_THIS_SERVER = "genie.yaml genie.yml .genie"

NAMES = frozenset(
    " ".join(
        (_VERSION_CONTROL, _HOOK_MANAGERS, _CI, _SHELL_PROFILES, _EDITORS_AND_AGENTS, _CREDENTIALS, _THIS_SERVER)
    ).split()
)
_SUFFIXES = tuple(".pem .key .p12 .pfx .ppk .jks .keystore .pth .code-workspace .gitlab-ci.yml .jenkinsfile".split())
_FAMILIES = re.compile(
    r"""id_(rsa|dsa|ecdsa|ed25519).*
    | (site|user)customize(\..*)?
    | jenkinsfile\..*
    | \.?mise\..*\.toml
    | opencode\.jsonc
    | \.(huskyrc|lintstagedrc|simple-git-hooks).*
    | \.?lefthook(-local)?\.(ya?ml|toml|json)
    | \.?(gitlab-ci|travis|drone|cirrus|woodpecker|appveyor|(azure|bitbucket)-pipelines|cloudbuild|buildspec).*\.ya?ml
    """,
    re.VERBOSE,
)

# Agents obey these, and editors and shells run these, with no command from anyone. Reading them does no harm.
# A package folder counts whole, because the programs in its `bin` are links to its other files, or import them.
_READ_ONLY = re.compile(
    r"""(claude|agents?|gemini|qwen|crush|warp|skill|copilot-instructions)(\.(local|override))?\.md
    | .*\.instructions\.md
    | \.(agents|clinerules|windsurfrules|roorules|goosehints|rules|junie|qwen)
    | \.?venv | \.tox | \.nox | site-packages | __pycache__ | node_modules | \.yarn | \.pnp\..* | \.pnpmfile\..*
    | (eslint|prettier|stylelint|commitlint|lint-staged)\.config\.[cm]?[jt]s
    | \.(eslint|prettier|stylelint|commitlint)rc\.[cm]?[jt]s
    | \.gdbinit | \.lldbinit | \.irbrc | \.pdbrc | \.rprofile | \.rvmrc | \.autoenv.*
    """,
    re.VERBOSE,
)


def fold(name: str) -> str:
    """The name as the most lenient file system reads it: without case, a stream suffix or trailing dots."""
    return unicodedata.normalize("NFKC", name).casefold().partition(":")[0].rstrip(". ")


def is_protected(relative_path: str) -> bool:
    names = [fold(name) for name in relative_path.split("/")]
    # A file named HEAD makes its folder a bare repository, and git would run the programs named in its `config`.
    return names[-1] == "head" or any(
        name in NAMES or name.endswith(_SUFFIXES) or _FAMILIES.fullmatch(name) for name in names
    )


def is_read_only(path: str) -> bool:
    """True for a file that is protected from writing alone."""
    return any(_READ_ONLY.fullmatch(fold(name)) for name in path.split("/"))
