from eval.manual.command import main
from eval.paper.command import exit_plainly

if __name__ == "__main__":
    exit_plainly(main)
